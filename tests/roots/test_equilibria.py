"""Equilibrium layers in float32, by `fixed_point` and by `root`."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from benchmarks.speed import equilibria

pytestmark = [pytest.mark.slow, pytest.mark.optimized]


@cache
def training_losses(solve, vmapped, steps):
    weights, *data = equilibria.task()
    optimizer = optax.adam(1e-3)

    def step(carry, _):
        value, slope = jax.value_and_grad(partial(equilibria.loss, solve, vmapped))(carry[0], *data)
        changes, state = optimizer.update(slope, carry[1])
        return (optax.apply_updates(carry[0], changes), state), value

    return jax.lax.scan(step, (weights, optimizer.init(weights)), length=steps)[1]


@pytest.mark.parametrize("vmapped", [True, False])
def test_no_solve_fails_in_training_and_the_loss_follows_the_unrolled_model(vmapped):
    def or_nan(z, args):
        result = jl.fixed_point(equilibria.cell, z, (args,))
        return jnp.where(result.success, result.x, jnp.nan)

    # Later a sample changes its basin of attraction in either model, at a step that rounding sets.
    losses = training_losses(or_nan, vmapped, 200)
    expected = training_losses(equilibria.unrolled, False, 100)
    assert np.isfinite(losses).all()
    assert_allclose(losses[:20], expected[:20], rtol=1e-3)
    assert_allclose(losses[:100], expected, atol=0.02)
    assert np.median(losses[100:]) < 0.02


def bistable(count, size=48):
    """Return weights with a few large eigenvalues, as training gives them, and drives."""
    rng = np.random.default_rng(0)
    U = np.linalg.qr(rng.normal(size=(size, 3)))[0]
    W = 2.5 * U @ U.T + 0.3 * rng.normal(size=(size, size)) / size**0.5
    return np.float32(W), np.float32(0.7 * rng.normal(size=(count, size)))


@pytest.mark.parametrize("method", [None, "newton", "newton-krylov"])
def test_root_passes_the_local_minima_of_the_residual(method):
    W, X = bistable(200)

    def solve(x):
        return jl.root(lambda z: jnp.tanh(z @ W + x) - z, 0 * x, method=method)

    result = jax.jit(jax.vmap(solve))(X)
    assert result.success.all()
    assert_allclose(np.tanh(np.float64(result.x) @ W + X), result.x, atol=2e-5)


def test_root_ends_at_rounding_among_many_variables():
    weights, inputs, _ = equilibria.task()

    def solve(W):
        def residuals(z):
            return equilibria.cell(z, (W, 2 * inputs @ weights["U"])) - z

        return jl.root(residuals, np.zeros((128, 256), np.float32), method="newton-krylov")

    for gain in (0.5, 1, 1.5, 2):
        result = jax.jit(solve)(gain * weights["W"])
        assert result.success
        assert result.nit < 15
        assert np.abs(result.fun).max() < 1e-5


def test_the_default_keeps_a_nearby_root_that_repels_and_its_derivative_in_any_units():
    units, rates = np.logspace(-8, 8, 40), np.linspace(0.98, 0, 40)

    def slow_in_small_units(b):
        return jl.root(lambda x: x - rates * x - units * b, np.zeros(40)).x / units

    slopes = jax.jvp(slow_in_small_units, (np.ones(40),), (np.ones(40),))
    assert_allclose(slopes, [1 / (1 - rates)] * 2, rtol=1e-7)
    gains = np.r_[3, np.full(39, 0.1)]
    assert_allclose(jl.root(lambda x: jnp.tanh(gains * x) - x, np.full(40, 0.01)).x, 0, atol=1e-12)
    assert_allclose(
        jl.root(lambda x: jnp.tanh(6 * x.mean()) - x, np.full(40, 0.01)).x, 0, atol=1e-12
    )


@pytest.mark.rounding
def test_newton_krylov_has_the_derivative_of_slow_modes_that_are_faint_or_in_small_units():
    @jax.jit
    @jax.grad
    def slopes(b, A, w):
        return w @ jl.root(lambda x: A @ x - b, jnp.zeros(40), method="newton-krylov").x

    rates, units = np.repeat([1, 0.05], 20), np.repeat([1, 1e-8], 20)
    assert_allclose(slopes(np.ones(40), np.diag(rates), units), units / rates, rtol=1e-4)
    A, w = np.eye(40) - (1 - 1e-4) / 40, np.linspace(-1, 1, 40) + 2e-6
    assert_allclose(slopes(A.sum(1), A, w), np.linalg.solve(A, w), atol=2e-3)
