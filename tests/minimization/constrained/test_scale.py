"""Large problems, large batches and the public test set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from benchmarks.cutest_constrained import run
from benchmarks.sets import cutest
from tests.data import needs

pytestmark = pytest.mark.slow


@pytest.mark.optimized
def test_100000_variables_and_constraints_are_solved_and_differentiated_by_default():
    n = 100_000
    target = 1 + 0.8 * np.sin(np.arange(n) / 3)

    def rows(x, level):
        return x**2 + 0.5 * jnp.roll(x, 1) - level

    def value(level):
        result = jl.minimize(
            lambda x, _: jnp.sum((x - target) ** 2), np.zeros(n), (level,), leq=rows
        )
        return result.fun, result

    gradient, result = jax.grad(value, has_aux=True)(np.full(n, 1.5))
    x, y = np.asarray(result.x), np.asarray(result.multipliers.leq)
    assert result.success
    assert 0.3 < np.mean(y > 0) < 0.7
    assert_allclose(2 * (x - target) + 2 * x * y + 0.5 * np.roll(y, -1), 0, atol=1e-5)
    assert_allclose(np.minimum(y, -rows(x, 1.5)), 0, atol=1e-7)
    assert_allclose(gradient, -y, atol=1e-5)


@pytest.mark.optimized
@pytest.mark.parametrize("method", ["interior-point", "sqp"])
@pytest.mark.rounding
def test_a_batch_of_10000_is_solved_in_float32(method):
    def solve(levels):  # Hock and Schittkowski's problem 71
        return jl.minimize(
            lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
            np.array([1, 5, 5, 1], np.float32),
            eq=lambda x: jnp.sum(x**2) - levels[0],
            leq=lambda x: levels[1] - jnp.prod(x),
            lower=1,
            upper=5,
            method=method,
        )

    levels = np.random.default_rng(0).uniform([36, 22], [44, 28], (10_000, 2)).astype(np.float32)
    with jax.enable_x64(False):
        results = jax.device_get(jax.vmap(solve)(levels))
    assert results.success.all(), results.message
    x, (eq, leq, lower, upper) = results.x.astype(float), results.multipliers
    a, b, c, d = x.T
    gradient = np.stack([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)], axis=1)
    slope = gradient + 2 * eq[:, None] * x - (leq * x.prod(axis=1))[:, None] / x - lower + upper
    assert_allclose(slope, 0, atol=0.02)
    assert_allclose(np.stack([np.sum(x**2, axis=1), x.prod(axis=1)], axis=1), levels, rtol=1e-4)
    assert_allclose(lower * (x - 1) + upper * (5 - x), 0, atol=1e-3)


@needs("cutest")
@pytest.mark.parametrize("method", ["interior-point", "sqp"])
@pytest.mark.parametrize("name", ["DEGENLPB", "HS27", "HS116"])
def test_hard_cutest_problems_are_solved(method, name):
    """The whole set takes too long to compile: `benchmarks.cutest_constrained` runs it."""
    result, verdict = run(method, next(r for r in cutest.rows("constrained") if r["name"] == name))
    assert verdict.solved
    assert result.success
