"""A NumPy function behind `black_box` behaves as its JAX twin does."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.derivatives import black_box
from tests.compilations import count_compilations


def wave(xp):
    return lambda x, a: xp.sum(xp.sin(a * x) * x[::-1]) + xp.exp(x[0] * a)


X = np.array([0.3, -1.2, 0.0])


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        lambda f: jax.grad(f, (0, 1)),
        lambda f: jax.hessian(f, (0, 1)),
        lambda f: jax.jacrev(jax.jacrev(f), 1),
        lambda f: jax.jacfwd(jax.hessian(f), 1),
    ],
    ids=["value", "gradient", "hessian", "reverse twice", "third"],
)
@pytest.mark.rounding
def test_derivatives_match_automatic_ones_under_jit_and_vmap(transform, dtype):
    xs, a = np.stack([X, X + 1]).astype(dtype), dtype.type(0.7)
    ours, exact = (
        jax.jit(jax.vmap(transform(f), (0, None)))(xs, a) for f in (black_box(wave(np)), wave(jnp))
    )
    chex.assert_type(jax.tree.leaves(ours), dtype)
    chex.assert_trees_all_close(ours, exact, rtol=1e-4, atol=1e-4)


def test_pytrees_keywords_and_python_objects_pass_through():
    def simulate(p, name, count, *, gain):
        assert name == "run"
        p["v"][0] += 0.0  # writable
        return {"sum": gain * sum(p["v"][k] for k in range(count)), "pair": [p["s"], p["s"] ** 2]}

    point = {"v": jnp.arange(3.0), "s": 2.0}
    slopes = jax.jacrev(lambda p: black_box(simulate)(p, "run", 2, gain=3.0))(point)
    assert_allclose(slopes["sum"]["v"], [3, 3, 0], atol=1e-8)
    assert_allclose(slopes["pair"]["s"], [1, 4], atol=1e-8)


@pytest.mark.parametrize("scheme", ["central", "forward"])
def test_differences_of_every_order_stay_within_the_bounds(scheme):
    lower, upper = np.array([2.0, -1.0, 5.0, 1.0]), np.array([3.0, 0.0, 5.0 + 1e-4, 1.0])
    seen = []

    def fun(x):
        seen.append(x)
        return np.sum(np.exp(x - lower))

    boxed, x = black_box(fun, lower=lower, upper=upper, scheme=scheme), np.array([2.0, 0, 5, 1])
    expected = np.exp(x - lower) * (lower < upper)
    assert_allclose(jax.grad(boxed)(x), expected, rtol=1e-6)
    assert_allclose(jax.hessian(boxed)(x), np.diag(expected), atol=1e-3)
    assert np.all((lower <= seen) & (seen <= upper))


@pytest.mark.parametrize(
    ("fun", "x", "slope"),
    [
        (np.log, 1e-12, 1e12),
        (np.log, 1e12, 1e-12),
        (lambda x: np.exp(x) - 1, 1e-10, 1.0),
        (lambda x: np.exp(-((x * 1e9) ** 2)), 1e-9, -2e9 / math.e),
        (lambda x: np.sin(1e9 * x), 0.0, 1e9),
        (lambda x: np.tanh(x - 1e6), 1e6, 1.0),
    ],
)
def test_the_step_suits_the_units_of_the_variable(fun, x, slope):
    assert_allclose(jax.grad(black_box(fun))(x), slope, rtol=1e-6)


def test_a_function_that_returns_float32_gets_a_longer_step():
    assert_allclose(jax.grad(black_box(lambda x: np.sin(np.float32(x))))(1.0), np.cos(1), rtol=1e-4)


def test_a_bad_lane_and_an_overflow_become_nan_without_raising():
    def fun(x):
        assert math.isfinite(x)
        return math.exp(x)

    assert_allclose(jax.vmap(black_box(fun))(jnp.array([0.0, jnp.nan, 1e4])), [1, np.nan, np.nan])


def test_output_spares_the_call_that_learns_the_shapes():
    def fun(x):
        return [math.log(x - 5), x]

    with pytest.raises(ValueError, match="`output`"):
        jax.jit(black_box(fun))(6.0)
    assert_allclose(jax.jit(black_box(fun, output=np.zeros(2)))(6.0), [0, 6])


@pytest.mark.slow
def test_runs_under_shard_map():
    mesh, spec = Mesh(np.array(jax.devices()[:2]), ("d",)), PartitionSpec("d")

    def solve(a):
        return jl.least_squares(black_box(lambda x, a: np.exp(x) - a), 0.0, (a,)).x

    sharded = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=spec, out_specs=spec)
    assert_allclose(jax.jit(sharded)(jnp.arange(1.0, 5.0)), np.log([1, 2, 3, 4]), atol=1e-8)


def test_a_second_solve_compiles_nothing_and_sees_new_data():
    state = {"shift": 0.0}

    def residuals(x, y):
        return np.exp(x) - y - state["shift"]

    jl.least_squares(black_box(residuals), np.zeros(2), (np.array([1.0, 2.0]),))
    state["shift"] = 1.0
    with count_compilations() as compilations:
        fit = jl.least_squares(black_box(residuals), np.zeros(2), (np.array([3.0, 4.0]),))
    assert not compilations
    assert_allclose(fit.x, np.log([4, 5]))


@pytest.mark.slow
def test_curve_fit_finds_the_fit_and_covariance_of_the_jax_model(dtype):
    t = np.linspace(0, 3, 12).astype(dtype)
    y = (2 * np.exp(-0.8 * t) + 0.05 * np.cos(7 * t)).astype(dtype)
    ours, exact = (
        jl.curve_fit(model, t, y, {"height": 1.0, "rate": 0.1})
        for model in (
            black_box(lambda t, height, rate: height * np.exp(-rate * t)),
            lambda t, height, rate: height * jnp.exp(-rate * t),
        )
    )
    assert ours.success
    assert_allclose(ours.x["rate"], exact.x["rate"], rtol=1e-4)
    assert_allclose(ours.cov, exact.cov, rtol=1e-3)


@pytest.mark.slow
def test_a_solve_is_differentiable_in_the_arguments():
    boxed = black_box(lambda x, a: x**2 - a)
    assert_allclose(jax.grad(lambda a: jl.least_squares(boxed, 1.0, (a,)).x)(4.0), 0.25, rtol=1e-6)


@pytest.mark.parametrize("method", [None, pytest.param("l-bfgs", marks=pytest.mark.slow)])
def test_minimize_solves_a_problem_written_in_numpy(method, dtype):
    result = jl.minimize(black_box(scipy.optimize.rosen), [-1.2, 1.0], method=method)
    assert result.success
    assert_allclose(result.x, 1, atol=10 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize(("name", "value"), [("scheme", "backward"), ("step", 0.0)])
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        black_box(np.sin, **{name: value})
