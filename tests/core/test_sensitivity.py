"""The derivative rules that all families share."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import jaxopt_lite as jl

WITH_A_CONSTANT_FIELD = {
    "violation": lambda c: jl.minimize(lambda x: (x - c) ** 2, 1.0, lower=0.0).x,
    "aux": lambda c: jl.minimize(lambda x: ((x - c) ** 2, 7.0), 1.0, has_aux=True).x,
    "multipliers": lambda c: jl.quadprog(np.eye(1), -c[None]).x[0],
}


@pytest.mark.parametrize("field", WITH_A_CONSTANT_FIELD)
def test_a_batch_has_a_hessian_though_a_field_is_the_same_in_every_lane(field):
    def total(p):
        return jax.vmap(WITH_A_CONSTANT_FIELD[field])(p**3 * jnp.array([1.0, 2.0])).sum()

    assert_allclose(jax.hessian(total)(1.5), 27, rtol=1e-8)


def layer(weights, x):
    """Solve `z = tanh(weights z + sqrt(x))`, which has no solution if `x` is negative or NaN."""
    result = jl.root(lambda z: jnp.tanh(weights @ z + jnp.sqrt(x)) - z, jnp.zeros_like(x))
    return jnp.where(result.success, result.x**2 + result.fun, 0).sum()


def iterated(weights, x):
    z = lax.scan(lambda z, _: (jnp.tanh(weights @ z + jnp.sqrt(x)), None), 0 * x, length=40)[0]
    return jnp.sum(z**2)


def total(solve, weights, rows):
    return jax.vmap(solve, (None, 0))(weights, rows).sum()


def sharded(solve, weights, rows):
    mesh = Mesh(np.array(jax.devices()[:2]), ("devices",))
    return jax.shard_map(
        lambda weights, rows: lax.psum(total(solve, weights, rows), "devices"),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("devices")),
        out_specs=PartitionSpec(),
    )(weights, rows)


def nested(solve, weights, rows):
    return total(partial(total, solve), weights, rows.reshape(2, -1, rows.shape[-1]))


def twice(gradient):
    return lambda f, w, rows: jax.grad(lambda w: jnp.sum(w * gradient(f, w, rows)))(w)


def slow(*case):
    return pytest.param(*case, id=case[0], marks=pytest.mark.slow)


GRADIENTS = {
    "nested": jax.grad(nested, 1),
    "each": lambda f, w, rows: jax.vmap(jax.grad(f), (None, 0))(w, rows).sum(0),
    "sharded": jax.grad(sharded, 1),
    "twice": twice(jax.grad(nested, 1)),
    "mapped tangents": lambda f, w, rows: jax.grad(
        partial(total, lambda w, x: jax.jvp(lambda w: f(w, x), (w,), (w,))[1])
    )(w, rows),
}


@pytest.mark.parametrize("name", ["nested", *map(slow, list(GRADIENTS)[1:])])
@pytest.mark.parametrize("backend", ["xla", slow("auto")])
def test_failed_lanes_add_nothing_to_a_shared_gradient(name, backend):
    rng = np.random.default_rng(0)
    weights, rows = 0.1 * rng.normal(size=(12, 12)), rng.uniform(0.1, 1, (6, 12))
    rows[:4, 0] = np.nan, -1.0, np.nan, -np.inf  # all of the first half, and one more
    with jl.backend(backend):
        gradient = jax.jit(partial(GRADIENTS[name], layer))
        expected = jax.jit(partial(GRADIENTS[name], iterated))(weights, rows[4:])
        assert_allclose(gradient(weights, rows), expected, atol=1e-9)
        assert_allclose(gradient(weights, np.nan * rows), 0)
        assert_allclose(gradient(np.nan * weights, rows), 0)


def _minimum(field, x, **options):
    return jl.minimize(lambda z: jnp.sum((field(z) + z - x) ** 2), x, **options).fun


LAYERS = {
    "root": lambda field, x: jl.root(lambda z: field(z) + z - x, x).x.sum(),
    "minimize": _minimum,
    "unrolled": partial(_minimum, diff="unroll", maxiter=3),
    "least_squares": lambda field, x: jl.least_squares(lambda z: field(z) + z - x, x).cost,
}


@pytest.mark.parametrize("family", ["root", *map(slow, list(LAYERS)[1:])])
def test_memory_does_not_grow_with_the_batch_times_a_shared_weight(family):
    weights, rows = np.zeros((400, 400), np.float32), np.zeros((256, 2), np.float32)

    def solve(weights, x):
        def field(z):
            return jnp.tanh(weights @ jnp.repeat(z, 200)).reshape(2, -1).mean(1)

        return LAYERS[family](field, x)

    compiled = jax.jit(jax.grad(partial(total, solve))).lower(weights, rows).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < len(rows) * weights.nbytes / 8
