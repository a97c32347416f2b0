"""A second call compiles nothing, and is never stale."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.tracing.program import trace
from tests.compilations import count_compilations
from tests.tracing.rules import forward_rule, reverse_rule


def test_the_counter_sees_a_compilation():
    with count_compilations() as compilations:
        jax.jit(lambda x: x + 1)(1.0)
    assert len(compilations) == 1


@pytest.mark.parametrize("hold", [float, int, np.float64, np.array, jnp.array])
def test_a_changed_global_is_seen_without_compiling(hold):
    settings = {"target": hold(2)}

    def residual(x):
        return x - settings["target"]

    assert_allclose(jl.least_squares(residual, 0.0).x, 2)
    settings["target"] = hold(5)
    with count_compilations() as compilations:
        fit = jl.least_squares(residual, 1.0, tol=1e-9)
    assert not compilations
    assert_allclose(fit.x, 5)


def test_an_array_changed_in_place_and_integer_indices_are_seen():
    target, order = np.array([1.0, 2.0]), np.array([0, 1])
    assert_allclose(jl.least_squares(lambda x: x[order] - target, [0.0, 0.0]).x, [1, 2])
    target[0], order[:] = 7.0, [1, 0]
    with count_compilations() as compilations:
        fit = jl.least_squares(lambda x: x[order] - target, [0.0, 0.0])
    assert not compilations
    assert_allclose(fit.x, [2, 7])


def test_a_changed_integer_compiles_nothing():
    jl.least_squares(lambda x: x - (jnp.arange(2) + 3), [0.0, 0.0])
    with count_compilations() as compilations:
        fit = jl.least_squares(lambda x: x - (jnp.arange(2) + 4), [0.0, 0.0])
    assert not compilations
    assert_allclose(fit.x, [4, 5])


def code(function):
    return trace("fun", function, np.zeros(3)).code


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: x**k,
        lambda k: lambda x: x[k - 1],
        lambda k: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: k * y, x),
        lambda k: jax.jit(lambda x: x + np.full(3, k)),
        lambda k: lambda x: k * jax.nn.relu(x) ** k,
        forward_rule,
        reverse_rule,
    ],
    ids=["power", "index", "loop body", "jitted constant", "relu", "custom_jvp", "custom_vjp"],
)
def test_programs_are_equal_exactly_when_they_compute_the_same(make):
    assert code(make(2)) == code(make(2))
    assert code(make(2)) != code(make(3))


def test_a_batch_traces_the_users_function_once():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def residual(x, p):
        return jnp.exp(x) - p

    slopes = jax.vmap(jax.grad(lambda p: jl.least_squares(residual, 0.0, p).x))
    chex.assert_shape(jax.eval_shape(slopes, np.ones(3)), (3,))
