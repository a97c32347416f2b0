import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite import multiobjective as mo
from tests.compilations import count_compilations

START, BOX = np.array([0.6, 0.5]), {"lower": 0.0, "upper": 1.0}


def concave(x, unit=1.0):
    """Zitzler, Deb and Thiele's second problem. Its front is `f2 = 1 - f1**2`, at `x[1] = 0`."""
    height = 1 + 9 * x[1]
    return [x[0], unit * (height - x[0] ** 2 / height)]


def parabolas(x):
    return [x**2, (x - 3) ** 2]


def test_the_filter_agrees_with_the_definition_on_ties_and_nans():
    values = np.random.default_rng(0).integers(0, 6, (200, 3)).astype(float)
    values[:, 2] = 10 - values[:, 0] - values[:, 1] + (values[:, 2] > 2)
    values[7] = [-1, np.nan, -1]
    expected = [not any((a <= b).all() and (a < b).any() for a in values) for b in values]
    expected[7] = False
    assert list(np.asarray(mo.non_dominated(values))) == expected
    assert mo.non_dominated(np.zeros((0, 2))).shape == (0,)


def test_weighted_sums_reach_only_the_ends_of_a_concave_front():
    shares = np.linspace(0.05, 0.95, 10)
    weights = np.vstack([np.stack([shares, 1 - shares], axis=1), [1, -1]])
    found = jax.jit(
        jax.vmap(lambda w: mo.weighted_sum(concave, START, w, method="l-bfgs-b", **BOX))
    )(weights)
    assert list(found.status) == [jl.Status.CONVERGED] * 10 + [jl.Status.INVALID_INPUT]
    assert set(np.asarray(found.fun)[:10, 0]) == {0, 1}


@pytest.mark.slow
@pytest.mark.rounding
def test_the_front_covers_a_concave_curve_evenly_in_any_units(dtype):
    def trace(unit):
        return mo.pareto_front(concave, START.astype(dtype), (unit,), points=21, **BOX)

    first = trace(1.0)
    with count_compilations() as compilations:
        second = trace(1e4)
    assert not compilations
    for front, unit in ((first, 1.0), (second, 1e4)):
        f1, f2 = np.asarray(front.fun).T / [[1], [unit]]
        assert front.efficient.all()
        assert_allclose(f2, 1 - f1**2, atol=1e-4)
        assert_allclose(f1 - f2, np.linspace(-1, 1, 21), atol=2e-3)
        normal = np.asarray(front.tradeoffs)[1:-1] * [[1, unit]]
        assert_allclose(normal[:, 0] / normal[:, 1], 2 * f1[1:-1], atol=1e-2)


@pytest.mark.slow
def test_a_small_range_beside_a_large_constant_still_spreads_the_front():
    def objectives(x):
        return [1e12 + x, 1 - x**2]

    front = jl.multiobjective.pareto_front(objectives, 0.5, lower=0.0, upper=1.0, points=3)
    assert_allclose(front.x, [0, (5**0.5 - 1) / 2, 1], atol=1e-3)


def test_three_objectives_under_a_constraint_give_a_lattice_on_the_sphere():
    front = mo.pareto_front(
        lambda x: x, np.full(3, 0.8), leq=lambda x: jnp.sum((x - 1) ** 2) - 1, points=16
    )
    assert front.fun.shape == (15, 3)
    assert front.efficient.all()
    assert_allclose(np.linalg.norm(front.fun - 1, axis=1), 1, atol=1e-7)
    assert_allclose(front.fun.min(axis=0), 0, atol=1e-6)


@pytest.mark.slow
def test_goal_attainment_keeps_the_users_structure_and_is_differentiable():
    def solve(goal):
        result = mo.goal_attainment(
            lambda p: (parabolas(p["a"] + p["b"]), p["b"]),
            {"a": 0.0, "b": 0.0},
            goals=[goal, 0.0],
            weights=[0, 1],
            eq=lambda p: p["a"] - p["b"],
            leq=lambda p: p["a"] - 5,
            lower={"a": -1.0},
            has_aux=True,
        )
        return result.scalarized, result

    slope, result = jax.jit(jax.grad(solve, has_aux=True))(1.0)
    assert result.success
    assert_allclose([result.x["a"], result.aux, *result.fun], [0.5, 0.5, 1, 4], atol=1e-6)
    assert_allclose([slope, *result.tradeoffs], [-2, 2, 1], atol=1e-6)
    assert result.multipliers.leq == 0
    assert set(result.multipliers.lower) == {"a", "b"}


@pytest.mark.slow
def test_minimax_finds_the_line_whose_errors_alternate():
    t = np.linspace(0, 1, 21)

    def errors(p):
        return [p[0] + p[1] * t - t**2, t**2 - p[0] - p[1] * t]

    result = mo.minimax(errors, np.zeros(2))
    assert result.success
    assert_allclose([*result.x, result.scalarized], [-0.125, 1, 0.125], atol=1e-7)


@pytest.mark.slow
def test_a_limit_binds_or_is_slack_or_cannot_be_met():
    bound, slack, unmet = (
        mo.epsilon_constraint(parabolas, 0.5, limits, objective=1)
        for limits in ([1.0], [np.inf, 0.0], [-1.0])
    )
    assert_allclose([bound.x, *bound.tradeoffs], [1, 2, 1], atol=1e-6)
    assert_allclose([slack.x, *slack.tradeoffs], [3, 0, 1], atol=1e-6)
    assert unmet.status == jl.Status.INFEASIBLE


@pytest.mark.slow
def test_weighted_powers_measure_from_each_objectives_own_minimum():
    result = mo.weighted_powers(
        lambda x: [x**2 - 7, (x - 3) ** 2 + 5], 0.5, [8, 1], method="l-bfgs"
    )
    assert result.success
    assert_allclose([result.x, result.scalarized, *result.tradeoffs], [1, 24, 16, 8], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("weights", lambda: mo.weighted_sum(parabolas, 0.0, [1, 1, 1])),
        ("weights", lambda: mo.weighted_sum(parabolas, 0.0, [1, -1])),
        ("weights", lambda: mo.goal_attainment(parabolas, 0.0, 0.0, [0, 0])),
        ("goals", lambda: mo.goal_attainment(parabolas, 0.0, [np.nan, 0], 1.0)),
        ("power", lambda: mo.weighted_powers(parabolas, 0.0, 1.0, power=0.5)),
        ("objective", lambda: mo.epsilon_constraint(parabolas, 0.0, [1.0], objective=2)),
        ("points", lambda: mo.pareto_front(parabolas, 0.0, points=1)),
        ("fun", lambda: mo.minimax(lambda x: x * jnp.ones((2, 2)), 0.0)),
        ("bounds", lambda: mo.minimax(parabolas, 0.0, bounds=(0, 1))),
        ("values", lambda: mo.non_dominated([1.0, 2.0])),
    ],
)
def test_a_bad_argument_is_named(name, call):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        call()
