"""Kinds of fault, across the global methods."""

from itertools import product

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxopt_lite as jl
from jaxopt_lite import Status

KEY = jax.random.key(0)
SMALL = [
    jl.Multistart(starts=4, candidates=2, patience=2),
    jl.GridSearch(points=7),
    jl.RandomSearch(samples=48),
    jl.Genetic(population=8, islands=2, patience=4),
    jl.Kriging(evaluations=40),
]


def by_name(method):
    return method.name


@pytest.mark.slow
@pytest.mark.parametrize("method", SMALL, ids=by_name)
def test_a_black_box_is_called_nfev_times_and_within_the_bounds(method):
    seen = []

    def fun(x):
        seen.append(x)
        return np.nan if x[0] < -0.5 else (x[0] - 0.4) ** 2 + np.exp(x[1])

    boxed = jl.derivatives.black_box(fun, output=0.0)
    result = jl.minimize_global(boxed, lower=[-1, 0.1], upper=1, key=KEY, method=method)
    assert result.success
    assert result.nfev == len(seen)
    assert np.all((np.array(seen) >= [-1, 0.1]) & (np.array(seen) <= 1))
    assert_allclose(result.x, [0.4, 0.1], atol=5e-3)
    assert result.fun == fun(np.asarray(result.x))


@pytest.mark.slow
@pytest.mark.parametrize("method", SMALL, ids=by_name)
@pytest.mark.rounding
def test_units_offsets_plateaus_and_bad_lanes(method):
    """Each row is a lane: the unit of `x`, the factor and offset of `fun`, and the upper bound."""
    lanes = np.array(
        [
            [1, 1, 0, 2],
            [1e-12, 1e-9, 0, 2],
            [6e7, 1e12, 0, 2],
            [1, 1, -2, 2],
            [1, 0, 3, 2],
            [1, np.nan, 0, 2],
            [1, 1, 0, np.inf],
            [1, 1, 0, -1],
        ],
        np.float32,
    )

    def solve(lane):
        unit, factor, offset, upper = lane

        def fun(x):
            a, b = x / unit
            return factor * (a - jnp.log(a) + (b - 0.5 * a) ** 2 - 1) + offset  # infinite at 0

        lower = np.zeros(2, np.float32)
        return jl.minimize_global(fun, lower=lower, upper=upper * unit, key=KEY, method=method)

    results = jax.device_get(jax.jit(jax.vmap(solve))(lanes))
    failures = [Status.NONFINITE, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert results.status.tolist() == [Status.CONVERGED] * 5 + failures
    with jax.enable_x64(True):  # which must not widen the search
        chex.assert_type([results.x, jax.eval_shape(solve, lanes[0]).x], np.float32)
    assert_allclose(results.x[:4] / lanes[:4, :1], [[1, 0.5]] * 4, atol=0.01)
    assert results.fun[4] == 3


def test_a_search_cut_short_before_any_finite_value_adds_nothing_to_a_gradient():
    def total(shift):
        def solve(factor):
            return jl.minimize_global(
                lambda x: factor * (x - shift) ** 2,
                lower=0,
                upper=1,
                method=jl.GridSearch(points=16, polish=False),
                maxiter=2,
            )

        results = jax.vmap(solve)(np.array([1.0, np.nan]))
        return results.x.sum(), results.status

    gradient, status = jax.jit(jax.grad(total, has_aux=True))(0.2)
    assert status.tolist() == [Status.MAX_ITERATIONS, Status.NONFINITE]
    assert_allclose(gradient, 1)


def test_the_default_grid_is_refused_in_many_variables_with_its_size():
    with pytest.raises(ValueError, match=f"{5**20:,} points"):
        jl.minimize_global(jnp.sum, lower=np.zeros(20), upper=1, method="grid")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lower": None}, ValueError, "`lower` is or holds None"),
        ({"upper": [1, np.inf]}, ValueError, "`upper` is not finite in float64 at index 1"),
        ({"upper": [1, np.nan]}, ValueError, "`upper` is not finite"),
        ({"upper": [1, -1]}, ValueError, "`lower` exceeds `upper` at index 1"),
        ({"upper": [1, 1, 1]}, ValueError, "make them alike"),
        ({"lower": np.zeros(0)}, ValueError, "are empty"),
        ({"key": None}, TypeError, "`key` must be a JAX key"),
        ({"key": 0}, TypeError, "`key` must be a JAX key"),
        ({"key": np.zeros(3, np.uint32)}, TypeError, "`key` must be a JAX key"),
        ({"key": np.zeros((3, 2), np.uint32)}, ValueError, "use `jax.vmap`"),
        ({"fun": jnp.sin}, ValueError, "`fun` must return one number"),
        ({"method": "genetics"}, ValueError, "Did you mean 'genetic'"),
        ({"method": "grid", "diff": "unroll"}, ValueError, "diff='implicit'"),
        ({"method": jl.GridSearch(polish=False), "tol": 0.1}, ValueError, "`tol`"),
        ({"method": "kriging", "lower": np.zeros(21)}, ValueError, "up to 20 variables"),
        ({"method": jl.Kriging(initial=60)}, ValueError, "`initial`"),
        ({"method": jl.Genetic(elite=24)}, ValueError, "`elite`"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        jl.minimize_global(**{"fun": jnp.sum, "lower": [0, 0], "upper": 1, "key": KEY} | options)


@pytest.mark.parametrize(
    ("settings", "name", "value"),
    [
        (jl.Multistart, "starts", 0),
        (jl.Multistart, "local", "bfgs"),
        (jl.Multistart, "local", "genetic"),
        (jl.GridSearch, "points", [3, 0]),
        (jl.RandomSearch, "samples", 10**9),
        (jl.RandomSearch, "polish", "simplex"),
        (jl.Genetic, "coding", "ternary"),
        (jl.Genetic, "bits", 8),
        (jl.Genetic, "mutation", 1.5),
        (jl.Genetic, "crossover", -0.1),
        (jl.Kriging, "evaluations", 10**4),
        (jl.Kriging, "exploration", -1),
    ],
)
def test_a_bad_setting_is_named(settings, name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        settings(**{name: value})


@pytest.mark.slow
@pytest.mark.rounding
def test_stalls_along_a_ridge_certify_nothing_in_a_wide_box(dtype):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20, 4)).astype(dtype)
    b = (A @ [1, 2, -1, 0.5] + 0.3 * rng.normal(size=20)).astype(dtype)
    least = -linprog(b, A_eq=A.T, b_eq=np.zeros(4), bounds=(-1, 1)).fun  # by duality

    @jax.jit
    def search(width):
        box = {"lower": jnp.full(4, -width, dtype), "upper": width}
        return jl.minimize_global(lambda x: jnp.abs(A @ x - b).sum(), **box, key=KEY)

    for result in map(search, (10.0, 1e3, 1e5)):
        assert not result.success or result.fun < least * (1 + 1e-4)

    # In a narrow box the minimum is a corner, which no ridge leads to.
    narrow = search(0.1)
    assert narrow.success
    corners = 0.1 * np.array(list(product([-1, 1], repeat=4)))
    assert_allclose(narrow.fun, np.abs(corners @ A.T - b).sum(axis=1).min(), rtol=1e-4)


@pytest.mark.parametrize("local", ["interior-point", jl.ProximalGradient(prox=jl.prox.l1())])
def test_a_local_method_that_poses_another_problem_is_refused(local):
    with pytest.raises(ValueError, match="`local`"):
        jl.Multistart(local=local)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["multistart", "grid"])
@pytest.mark.rounding
def test_a_minimum_at_a_kink_moves_with_the_kink_and_the_bounds(method, dtype):
    def solution(theta):
        def fun(x):
            return 5 * jnp.abs(x[0] - theta[0] * x[1]) + jnp.cos(4 * x[0]) / 2 - 4 * x[1]

        upper = jnp.stack([jnp.full_like(theta[1], 4), theta[1]])
        result = jl.minimize_global(fun, lower=-3, upper=upper, key=KEY, method=method)
        return result.x, result.success

    slopes, success = jax.jit(jax.jacrev(solution, has_aux=True))(np.array([0.6, 2], dtype))
    assert success
    assert_allclose(slopes, [[2, 0.6], [0, 1]], atol=1e-3)  # x = (theta[0] * theta[1], theta[1])
