"""Features of JAX that a solve either supports, or refuses by name."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from tests.compilations import count_compilations
from tests.contract.harness import all_cases
from tests.contract.selection import DEFAULTS

slow = pytest.mark.slow


def test_an_array_ref_is_read_anew_at_each_solve():
    target = jax.new_ref(jnp.array(2.0))
    read = jax.jit(lambda: target[...])

    def solve():
        return jl.root(lambda x: 2 * x - target[...] - read(), 0.0).x

    chex.assert_trees_all_close(solve(), 2.0)
    target[...] = jnp.array(5.0)
    with count_compilations() as compilations:
        found = solve()
    assert not compilations
    chex.assert_trees_all_close([found, jax.jit(solve)()], [5.0, 5.0])


def counting(x, ref):
    ref[...] += 1
    return x


def scratch(x, _):
    local = jax.new_ref(jnp.zeros(()))
    local[...] += x
    return local[...]


@pytest.mark.parametrize("solve", [jl.root, jl.least_squares, jl.minimize])
@pytest.mark.parametrize(
    "function",
    [counting, scratch, jax.jit(scratch), lambda x, ref: jax.jit(lambda: x * ref[...])()],
)
def test_any_other_use_of_an_array_ref_is_refused(solve, function):
    ref = jax.new_ref(jnp.zeros(()))
    with pytest.raises(TypeError, match=r"`fun` .* array ref.* before the solve"):
        solve(function, 1.0, (ref,))
    chex.assert_trees_all_equal(ref[...], 0.0)


def fitted_level(y):
    return jl.curve_fit(lambda t, a: a * t, np.ones(2), y * np.ones(2), [0.0]).x[0]


@pytest.mark.parametrize(
    "solve",
    [
        lambda y: jl.root(lambda x: x - y, 0.0).x,
        pytest.param(lambda y: jl.minimize(lambda x: (x - y) ** 2, 0.0).x, marks=slow),
        pytest.param(lambda y: jl.quadprog(np.eye(1), -y[None], lower=-9.0).x[0], marks=slow),
        pytest.param(jax.grad(lambda y: fitted_level(y) ** 2 / 2), marks=slow),
    ],
    ids=["root", "minimize", "quadprog", "grad of curve_fit"],
)
def test_a_batch_of_symbolic_size_exports(solve):
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), float)
    exported = jax.export.export(jax.jit(jax.vmap(jax.vmap(solve))))(batch)
    data = np.arange(6.0).reshape(3, 2)
    chex.assert_trees_all_close(exported.call(data), data, atol=1e-6)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=f"{case.family.entry}:{case.label}", marks=slow)
        for case in all_cases()
        if f"{case.family.entry}:{case.label}" in DEFAULTS
    ],
)
def test_every_default_method_traces_under_strict_dtype_promotion(case):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        result = jax.eval_shape(case.solve, case.thetas(1, np.float32)[0])
    chex.assert_type(result.x, np.float32)


@slow
def test_a_batch_differentiates_under_strict_dtype_promotion(dtype):
    def solution(a):
        return jl.least_squares(lambda x: x**2 - a, jnp.ones((), dtype), lower=0.0).x

    with jax.numpy_dtype_promotion("strict"):
        found = jax.vmap(jax.value_and_grad(solution))(jnp.array([4.0, 16.0], dtype))
    chex.assert_trees_all_close(found, (np.array([2, 4]), np.array([1 / 4, 1 / 8])), rtol=1e-4)


def test_an_integer_objective_is_enumerated_under_strict_dtype_promotion():
    with jax.numpy_dtype_promotion("strict"):
        result = jl.discrete.exhaustive(lambda x: jnp.sum((x - 1) ** 2), [range(3)] * 2)
    chex.assert_trees_all_equal(result.x, np.array([1, 1]))


def test_strict_dtype_promotion_still_holds_in_the_users_function():
    with jax.numpy_dtype_promotion("strict"), pytest.raises(ValueError, match="promotion"):
        jl.least_squares(lambda x: x - jnp.arange(2), 0.0)
