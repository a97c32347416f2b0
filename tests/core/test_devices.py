"""Plain `vmap` over sharded inputs leaves each device its own share of the batch."""

import re
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxopt_lite as jl

T = np.linspace(0, 1, 6)
RATES = np.linspace(0.5, 2, 400)
KINDS = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def rate(y):
    return jl.curve_fit(lambda t, k: jnp.exp(-k * t), T, y, [1.0]).x[0]


def clipped(q):
    return jl.quadprog(np.eye(1), -q[None], upper=1.0).x[0]


def mesh_of(kind):
    return jax.make_mesh((2,), ("d",), axis_types=(kind,))


def run_sharded(function, data, mesh):
    data = jax.device_put(data, NamedSharding(mesh, PartitionSpec("d")))
    compiled = jax.jit(function).lower(data).compile()
    assert not re.findall("all-gather|all-reduce|all-to-all|collective-permute", compiled.as_text())
    result = compiled(data)
    assert [len(shard.data) for shard in result.addressable_shards] == [len(data) // 2] * 2
    return result


@KINDS
@pytest.mark.parametrize("entered", [False, True])
def test_devices_exchange_nothing(kind, entered):
    mesh = mesh_of(kind)
    with jax.set_mesh(mesh) if entered else nullcontext():
        assert_allclose(run_sharded(jax.vmap(rate), np.exp(-np.outer(RATES, T)), mesh), RATES)


@pytest.mark.slow
@KINDS
def test_nor_for_a_gradient(kind):
    ys = np.exp(-np.outer(RATES, T))
    gradient = run_sharded(jax.grad(lambda ys: jax.vmap(rate)(ys).sum()), ys, mesh_of(kind))
    slopes = -T[None] * ys
    assert_allclose(gradient, slopes / np.sum(slopes**2, axis=1, keepdims=True), atol=1e-7)


@pytest.mark.slow
@KINDS
def test_a_large_shared_matrix_has_its_gradient(kind):
    def total(W, rows):
        return jax.vmap(lambda u: jl.root(lambda z: W @ z - u, np.zeros(8)).x)(rows).sum()

    mesh, rows = mesh_of(kind), np.linspace(0, 1, 32).reshape(4, 8)
    sharded = jax.device_put(rows, NamedSharding(mesh, PartitionSpec("d")))
    with jax.set_mesh(mesh):
        gradient = jax.jit(jax.grad(total))(2 * np.eye(8), sharded)
    assert_allclose(gradient, -np.outer(np.ones(8), rows.sum(0)) / 4)


@pytest.mark.slow
@KINDS
def test_nor_for_quadratic_programs(kind):
    assert_allclose(run_sharded(jax.vmap(clipped), RATES, mesh_of(kind)), np.minimum(RATES, 1))


def test_a_batch_that_the_devices_do_not_divide_is_padded():
    everywhere = NamedSharding(mesh_of(AxisType.Auto), PartitionSpec())
    ys = jax.device_put(np.exp(-np.outer(RATES[:7], T)), everywhere)
    assert_allclose(jax.vmap(rate)(ys), RATES[:7])
