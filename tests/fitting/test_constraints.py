"""Fits under `eq`, `leq` and `fixed` agree with fits in which the parameters are tied by hand."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit, minimize, nnls

import jaxopt_lite as jl
from tests.fitting.models import P0, T, decay, noisy, numpy_decay, peak

slow = pytest.mark.slow
Y = noisy()
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def total_of(total):
    return lambda height, rate, offset: height + offset - total


def tied(y, total, **options):
    """Return SciPy's fit with `offset = total - height`, and its covariance, in all three."""

    def model(t, height, rate):
        return numpy_decay(t, height, rate, total - height)

    x, cov = curve_fit(model, T, y, [1.0, 1.0], method="trf", jac="cs", **TIGHT, **options)
    ties = np.array([[1, 0], [0, 1], [-1, 0]])
    return ties @ x + [0, 0, total], ties @ cov @ ties.T


def test_an_equality_gives_the_tied_fit_and_its_covariance():
    fit, (x, cov) = jl.curve_fit(decay, T, Y, P0, eq=total_of(3.2)), tied(Y, 3.2)
    assert fit.success
    assert fit.dof == T.size - 2
    assert fit.violation < 1e-8
    np.testing.assert_allclose(fit.x, x, rtol=1e-7)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-5)
    costs = [np.sum((numpy_decay(T, *tied(Y, b)[0]) - Y) ** 2) / 2 for b in (3.199, 3.201)]
    np.testing.assert_allclose(fit.multipliers.eq, (costs[0] - costs[1]) / 2e-3, rtol=1e-4)


@slow
def test_only_an_active_inequality_counts_and_a_bad_lane_costs_nothing():
    def fit(y, most):
        def twice(*p):
            return [total_of(most)(*p), 2 * total_of(most)(*p)]

        return jl.curve_fit(decay, T, y, P0, leq=twice)

    fits = jax.vmap(fit)(np.stack([Y, Y, Y * np.nan]), np.array([2.8, 9.0, 2.8]))
    assert list(fits.status) == [0, 0, jl.Status.INVALID_INPUT]
    assert list(fits.dof[:2]) == [T.size - 2, T.size - 3]
    for k, (x, cov) in enumerate([tied(Y, 2.8), curve_fit(numpy_decay, T, Y, P0, **TIGHT)]):
        np.testing.assert_allclose(fits.x[k], x, rtol=1e-6)
        np.testing.assert_allclose(fits.cov[k], cov, rtol=1e-4)


@slow
@pytest.mark.rounding
def test_a_doublet_with_a_curved_constraint_fits_in_any_units():
    t = np.linspace(0, 10, 80)

    def doublet(t, heights, centres, widths):
        return sum(peak(t, heights[k], centres[k], widths[k], 0) for k in (0, 1))

    def areas(heights, widths, **_):
        return heights[0] * widths[0] - 1.5 * heights[1] * widths[1]

    def by_hand(t, c1, w1, h2, c2, w2):
        bumps = (np.exp(-0.5 * ((t - c) / w) ** 2) for c, w in ((c1, w1), (c2, w2)))
        return h2 * (1.5 * w2 / w1 * next(bumps) + next(bumps))

    y = np.asarray(doublet(t, [2, 1], [4, 6], [0.5, 0.5]), float)
    y += np.random.default_rng(0).normal(0, 0.03, t.size)
    x, cov = curve_fit(by_hand, t, y, [4, 0.5, 1, 6, 0.5], **TIGHT)
    for length, signal in ((1, 1), (1e-9, 1e6), (1e4, 1e-10)):
        p0 = {
            "heights": np.array([1.5, 1.2]) * signal,
            "centres": np.array([3.7, 6.4]) * length,
            "widths": np.array([0.8, 0.4]) * length,
        }
        fit = jl.curve_fit(doublet, t * length, y * signal, p0, leq=areas)
        assert fit.success
        np.testing.assert_allclose(fit.x["widths"] / length, x[[1, 4]], rtol=1e-4)
        np.testing.assert_allclose(fit.stderr["widths"] / length, np.diag(cov)[[1, 4]] ** 0.5, 1e-3)


@slow
def test_many_inequalities_give_an_isotonic_regression():
    y = np.linspace(0, 1, 20) + np.random.default_rng(0).normal(0, 0.15, 20)
    fit = jl.curve_fit(lambda _, f: f, 0, y, {"f": np.zeros(20)}, leq=lambda f: -jnp.diff(f))
    steps = np.tri(20)
    rises = nnls(steps, y + 10)[0]
    assert fit.success
    np.testing.assert_allclose(fit.x["f"], steps @ rises - 10, atol=1e-7)
    assert fit.dof == np.sum(rises == 0)


@slow
def test_constraints_go_with_counts_bounds_and_fixed_parameters():
    counts = np.random.default_rng(0).poisson(numpy_decay(T, 50, 1.3, 0.1))
    p0 = {"height": 20.0, "rate": 1.0, "offset": 1.0, "unused": 7.0, "lifetime": 0.5}

    def model(t, height, rate, offset, **_):
        return decay(t, height, rate, offset)

    fit = jl.curve_fit(
        model,
        T,
        counts,
        p0,
        loss="poisson",
        lower={"offset": 0.8},
        fixed=["unused"],
        eq=lambda rate, lifetime, **_: rate * lifetime - 1,
        leq=lambda height, **_: height - 45,
    )

    def likelihood(rate):
        mean = numpy_decay(T, 45, rate[0], 0.8)
        return np.sum(mean - counts * np.log(mean))

    assert fit.success
    assert fit.x["offset"] == 0.8
    assert [name for name, held in fit.at_bound.items() if held] == ["offset"]
    assert fit.multipliers.lower["offset"] > 0
    np.testing.assert_allclose(fit.x["rate"], minimize(likelihood, 1.0).x[0], rtol=1e-6)
    assert fit.stderr["unused"] == 0
    assert fit.stderr["height"] < 1e-12
    np.testing.assert_allclose(
        fit.stderr["lifetime"], fit.stderr["rate"] / fit.x["rate"] ** 2, 1e-6
    )


@slow
def test_constraints_that_contradict_are_infeasible():
    def apart(height, rate, offset):
        return [height + offset - 3, 3.1 - height - offset]

    assert jl.curve_fit(decay, T, Y, P0, leq=apart).status == jl.Status.INFEASIBLE


@slow
def test_derivatives_respect_the_constraint():
    def rate(y, total):
        return jl.curve_fit(decay, T, y, P0, eq=total_of(total), loss="soft_l1", f_scale=0.1).x[1]

    step = np.random.default_rng(1).normal(0, 1e-4, T.size)
    in_y, in_total = jax.grad(rate, (0, 1))(Y, 3.2)
    ends = [tied(Y + s * step, 3.2 + s * 1e-4, loss="soft_l1", f_scale=0.1)[0][1] for s in (1, -1)]
    np.testing.assert_allclose(in_y @ step + in_total * 1e-4, (ends[0] - ends[1]) / 2, rtol=1e-3)


def test_booleans_hold_single_entries():
    def model(t, p, offset):
        return decay(t, *p, offset)

    fit = jl.curve_fit(model, T, Y, {"p": [1.0, 1.2], "offset": 0.0}, fixed={"p": [False, True]})
    x, cov = curve_fit(lambda t, a, b: numpy_decay(t, a, 1.2, b), T, Y, [1, 0], **TIGHT)
    errors = np.sqrt(np.diag(cov))
    chex.assert_trees_all_close(fit.x, {"p": np.array([x[0], 1.2]), "offset": x[1]})
    chex.assert_trees_all_close(fit.stderr, {"p": np.array([errors[0], 0]), "offset": errors[1]})
    assert fit.dof == T.size - 2


@slow
def test_each_lane_may_hold_other_parameters():
    masks = np.eye(3, dtype=bool)
    fits = jax.vmap(lambda mask: jl.curve_fit(decay, T, Y, [2.0, 1.0, 0.4], fixed=mask))(masks)
    assert fits.success.all()
    np.testing.assert_array_equal(fits.x == np.array([[2.0, 1.0, 0.4]]), masks)
    np.testing.assert_array_equal(fits.stderr == 0, masks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eq": lambda p: p[0]}, r"3 entries, which `eq\(p\)` cannot take"),
        ({"leq": lambda a, b, c: a <= b}, "`leq` must return real numbers"),
        ({"eq": 0.0}, "`eq` must be a function"),
    ],
)
def test_errors_name_the_constraint(options, message):
    with pytest.raises(TypeError, match=message):
        jl.curve_fit(decay, T, Y, P0, **options)


@slow
def test_a_profile_passes_where_two_tied_peaks_merge():
    def doublet(t, a, b, left, right, width):
        return peak(t, a, left, width, 0) + peak(t, b, right, width, 0)

    t, p0 = np.linspace(-5, 5, 60), {"b": 1.0, "left": -1.0, "right": 1.0, "width": 1.0}
    ys = doublet(t, 3, 1, -0.6, 0.6, 1)[None] + np.random.default_rng(3).normal(0, 0.1, (20, 60))

    def both(y):
        tie = {"eq": lambda a, b, **_: a - 3 * b, "lower": {"a": 0, "b": 0}}
        found = jl.uncertainty.profile(doublet, t, y, p0 | {"a": 2.0}, **tie)
        return found, jl.uncertainty.profile(lambda t, b, **p: doublet(t, 3 * b, b, **p), t, y, p0)

    found, by_hand = jax.vmap(both)(ys)
    known = np.asarray(found.success & by_hand.success)
    assert found.success.all(), found.message
    assert known.sum() >= 18, by_hand.message
    np.testing.assert_allclose(found.low["a"][known], 3 * by_hand.low["b"][known], rtol=1e-4)
