"""`curve_fit` against SciPy and closed forms."""

from collections import OrderedDict

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.fitting.models import P0, T, decay, every_method, noisy, numpy_decay

TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "method": "trf", "jac": "3-point"}
CORRELATED = 0.01 * 0.6 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))


def assert_matches_scipy(fit, t, y, **options):
    popt, pcov = scipy.optimize.curve_fit(numpy_decay, t, y, P0, **TIGHT, **options)
    assert fit.success
    assert_allclose(fit.x, popt, rtol=1e-6)
    assert_allclose(fit.cov, pcov, rtol=1e-4)
    assert_allclose(fit.stderr, np.sqrt(np.diag(pcov)), rtol=1e-4)


@every_method
def test_textbook_example(method):
    t = [-0.7882416043, -0.6056336413, -0.3976460600, -0.2144255029, -0.0107919623]
    t += [0.1997798535, 0.3741472164, 0.5955672872, 0.7899671852, 0.9997213026]
    y = [0.396878358, 0.418410056, 0.627676951, 0.821174784, 0.962155739]
    y += [1.303597193, 1.362401309, 1.470902326, 1.528415842, 1.510113124]
    fit = jl.curve_fit(
        lambda t, a, b: jnp.exp(a * t) * jnp.cos(b * t), t, y, [0.1, 2.6], method=method
    )
    assert fit.success
    assert_allclose(np.abs(fit.x), [0.96560097, 0.96365911], atol=3e-8)
    assert_allclose(fit.cost, 0.0106726730184222, rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": np.linspace(0.02, 0.2, 30)},
        {"sigma": np.linspace(0.02, 0.2, 30), "absolute_sigma": True},
        {"sigma": CORRELATED},
    ],
    ids=["plain", "relative", "absolute", "correlated"],
)
def test_parameters_and_covariance_match_scipy(options):
    assert_matches_scipy(jl.curve_fit(decay, T, noisy(), P0, **options), T, noisy(), **options)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses_match_scipy(loss):
    y = noisy()
    y[[3, 17]] += [2.0, -1.5]
    fit = jl.curve_fit(decay, T, y, P0, loss=loss, f_scale=0.3)
    assert_matches_scipy(fit, T, y, loss=loss, f_scale=0.3)
    residuals = lambda p: numpy_decay(T, *p) - y  # noqa: E731
    reference = scipy.optimize.least_squares(residuals, fit.x, loss=loss, f_scale=0.3)
    assert_allclose(fit.cost, reference.cost, rtol=1e-9)
    assert_allclose(fit.fun, residuals(np.asarray(fit.x)), atol=1e-12)


def test_omitted_points_leave_a_correlated_fit_as_if_they_were_never_there():
    y, t = noisy(), T.copy()
    y[[0, 11]], t[20] = np.nan, np.nan
    kept = np.isfinite(y + t)
    fit = jl.curve_fit(decay, t, y, P0, sigma=CORRELATED, nan_policy="omit")
    assert_matches_scipy(fit, T[kept], y[kept], sigma=CORRELATED[np.ix_(kept, kept)])
    assert np.all(fit.fun[~kept] == 0)


def test_each_curve_of_a_batch_omits_its_own_points():
    ys = np.stack([noisy(seed) for seed in range(3)])
    ys[0, :4], ys[2] = np.nan, np.nan
    fits = jax.vmap(lambda y: jl.curve_fit(decay, T, y, P0, nan_policy="omit"))(ys)
    assert_matches_scipy(jax.tree.map(lambda a: a[0], fits), T[4:], ys[0, 4:])
    assert_matches_scipy(jax.tree.map(lambda a: a[1], fits), T, ys[1])
    assert fits.status[2] == jl.Status.INVALID_INPUT


@pytest.mark.rounding
def test_poisson_loss_maximises_the_likelihood_with_empty_bins(dtype):
    counts = np.random.default_rng(1).poisson(numpy_decay(T, 12.0, 1.5, 0.4))
    assert np.sum(counts == 0) > 5
    fit = jl.curve_fit(decay, T, counts, [5.0, 1.0, 1.0], loss="poisson", lower=0.0)

    def negative_log_likelihood(p):
        return np.sum(numpy_decay(T, *p) - counts * np.log(numpy_decay(T, *p)))

    best = scipy.optimize.minimize(
        negative_log_likelihood, [12.0, 1.5, 0.4], method="Nelder-Mead", tol=1e-12
    ).x
    fall = np.exp(-best[1] * T)
    rows = np.stack([fall, -best[0] * T * fall, np.ones(30)])
    assert fit.success
    assert_allclose(fit.x, best, rtol=2e-3 if dtype == "float32" else 1e-6)
    assert_allclose(fit.cov, np.linalg.inv(rows / numpy_decay(T, *best) @ rows.T), rtol=1e-2)


@pytest.mark.parametrize(
    ("p0", "fixed"),
    [
        ([1.0, 1.0, 0.4], [2]),
        ({"height": 1.0, "rate": 1.0, "offset": 0.4}, "offset"),
        (OrderedDict(height=1.0, rate=1.0, offset=0.4), ["offset"]),
    ],
)
def test_a_fixed_parameter_is_held_and_costs_no_degree_of_freedom(p0, fixed):
    fit = jl.curve_fit(decay, T, noisy(), p0, fixed=fixed)
    popt, pcov = scipy.optimize.curve_fit(
        lambda t, *p: numpy_decay(t, *p, 0.4), T, noisy(), [1, 1], **TIGHT
    )
    keys = list(p0) if isinstance(p0, dict) else range(3)
    assert_allclose([fit.x[k] for k in keys], [*popt, 0.4], rtol=1e-6)
    assert_allclose([fit.stderr[k] for k in keys], [*np.sqrt(np.diag(pcov)), 0], rtol=1e-5)


@pytest.mark.parametrize("how", [{"fixed": [1]}, {"lower": [None, 0], "upper": [None, 0]}])
@pytest.mark.slow
def test_a_fixed_parameter_may_sit_where_its_derivative_is_infinite(how):
    fit = jl.curve_fit(lambda t, a, b: a * t + jnp.sqrt(b), T, 2 * T, [1.0, 0.0], **how)
    assert fit.success
    assert_allclose(fit.x, [2, 0])


def test_parameters_may_be_arrays_and_nested_trees():
    def model(t, line, wave):
        return line[0] + line[1] * t + wave["size"] * jnp.sin(t)

    p0 = {"line": [0, 0], "wave": {"size": 1}}
    fit = jl.curve_fit(model, T, noisy(), p0, upper={"line": [None, -0.6]})
    design = np.stack([np.ones(30), T, np.sin(T)], axis=1)
    best = scipy.optimize.lsq_linear(design, noisy(), (-np.inf, [np.inf, -0.6, np.inf]), "bvls").x
    assert_allclose([*fit.x["line"], fit.x["wave"]["size"]], best, rtol=1e-6)
    chex.assert_trees_all_equal_structs(fit.stderr, fit.x)


def test_complex_data_with_real_parameters():
    def impedance(w, resistance, time):
        return resistance / (1 + 1j * w * time)

    y = impedance(T, 3.0, 0.7) + 0.01 * np.exp(7j * T)
    split = lambda z: np.concatenate([z.real, z.imag])  # noqa: E731
    popt, pcov = scipy.optimize.curve_fit(
        lambda _, *p: split(impedance(T, *p)), T, split(y), [1, 1], **TIGHT
    )
    fit = jl.curve_fit(impedance, T, y, [1, 1])
    assert_allclose(fit.x, popt, rtol=1e-7)
    assert_allclose(fit.cov, pcov, rtol=1e-4)
    assert_allclose(fit.fun, impedance(T, *popt) - y, atol=1e-7)


def test_covariance_of_a_parameter_that_is_zero():
    t, y = np.array([-2.0, -1, 0, 1, 2]), np.array([1.0, 3, 2, 3, 1])
    fit = jl.curve_fit(lambda t, a, b: a * t + b, t, y, [1.0, 1.0])
    assert_allclose(fit.x, [0, 2], atol=1e-7)
    assert_allclose(fit.cov, np.diag([1 / 10, 1 / 5]) * 4 / 3, atol=1e-9)


@pytest.mark.rounding
def test_only_unidentified_parameters_get_an_infinite_error(dtype):
    fit = jl.curve_fit(lambda t, a, b, unused, c: (a + 3 * b) * t + c, T, noisy(), [1, 1, 1, 1])
    (slope, offset), cov = np.polyfit(T, noisy(), 1, cov=True)
    assert fit.success
    assert np.isinf(fit.stderr[:3]).all()
    assert_allclose([fit.x[0] + 3 * fit.x[1], fit.x[2], fit.x[3]], [slope, 1, offset], rtol=1e-3)
    assert_allclose(fit.stderr[3], np.sqrt(cov[1, 1] * 28 / 26), rtol=1e-3)


def test_errors_are_infinite_without_degrees_of_freedom():
    fit = jl.curve_fit(lambda t, a, b: a * t + b, [0, 1], [1, 3], [0, 0])
    assert_allclose(fit.x, [2, 1])
    assert np.isinf(fit.stderr).all()


@pytest.mark.slow
def test_derivatives_in_all_the_data_use_the_full_hessian():
    y = noisy(noise=0.6)  # residuals so large that Gauss-Newton's matrix is visibly off

    def outputs(s):
        fit = jl.curve_fit(
            decay, T * s[0], y + s[1] * np.sin(T), [1.0, 1.0, s[2]], sigma=1 + s[3] * T,
            fixed=[2], loss="soft_l1", f_scale=s[4], tol=1e-13,
        )  # fmt: skip
        return jnp.concatenate([fit.x, fit.stderr, fit.cost[None], fit.fun[:2]])

    s, outputs = np.array([1.0, 0.1, 0.4, 0.2, 2.0]), jax.jit(outputs)
    expected = np.stack([(outputs(s + h) - outputs(s - h)) / 2e-5 for h in 1e-5 * np.eye(5)], 1)
    assert_allclose(jax.jit(jax.jacrev(outputs))(s), expected, rtol=1e-5, atol=1e-6)
