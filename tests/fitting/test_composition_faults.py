"""The parts of a fit's result, and the fits built on a fit, pass through JAX's transformations."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxopt_lite as jl
from tests.fitting.models import P0, T, decay, noisy

Y = noisy()


@pytest.mark.slow
def test_a_model_with_a_while_loop_has_a_derivative_beside_the_integer_fields():
    def looped(t, height, rate, offset):
        def third(state):
            return state[0] + 1, state[1] * jnp.exp(-rate * t / 3)

        return height * jax.lax.while_loop(lambda s: s[0] < 3, third, (0, 1 + 0 * t))[1] + offset

    def rate(y):
        return jl.curve_fit(looped, T, y, P0).x[1]

    step = np.random.default_rng(1).normal(0, 1e-4, T.size)
    change = (rate(Y + step) - rate(Y - step)) / 2
    np.testing.assert_allclose(jax.grad(rate)(Y) @ step, change, rtol=1e-3)


def of_a_global_fit(y):
    fit = jl.global_fit(decay, T, y[None], {"rate": 1.0}, {"height": 1.0, "offset": 0.0})
    return jl.uncertainty.propagate(lambda rate: 1 / rate, fit)[1]


@pytest.mark.parametrize(
    "solve",
    [
        lambda y: jl.curve_fit(jl.models.exponential, T, y).cost,
        lambda y: jl.curve_fit(decay, T, y, P0, sigma_x=0.1).cost,
        lambda y: jax.grad(lambda y: jl.curve_fit(decay, T, y, P0, eq=lambda *p: p[0] - 2).x[1])(y)[
            0
        ],
        of_a_global_fit,
    ],
    ids=["guess", "sigma_x", "eq", "global"],
)
@pytest.mark.slow
def test_traces_under_shard_map(solve):
    split, mesh = PartitionSpec("i"), Mesh(np.array(jax.devices()), ("i",))
    sharded = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=split, out_specs=split)
    assert jax.eval_shape(sharded, np.stack([Y, Y])).shape == (2,)


def test_a_masked_row_in_a_list_stays_masked():
    rows = [np.ma.masked_equal(np.where(T == 0, -999, Y), -999)]
    fit = jl.curve_fit(decay, T[None], rows, P0)
    np.testing.assert_allclose(fit.x, jl.curve_fit(decay, T[1:], Y[1:], P0).x, rtol=1e-6)
    assert "x: [2.0, 0.7]" in repr(replace(fit, x=[2.0, 0.7]))
