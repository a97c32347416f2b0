"""Textbook runs whose iterates are known, the settings, and their errors."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl


def test_lagrange_newton_leaves_a_stationary_infeasible_start_in_five_steps():
    def fun(v):
        x, y = v
        return 2 * x**4 + y**4 + 4 * x**2 - x * y + 6 * y**2

    def line(v):
        return 2 * v[0] - v[1] + 4

    result = jl.minimize(fun, [0.0, 0.0], eq=line, method="lagrange-newton")
    assert (result.success, result.nit) == (True, 5)
    assert_allclose(result.x, [-1.467948118041, 1.064103763918], rtol=1e-9)
    assert_allclose([result.multipliers.eq, result.fun], [19.056803647136, 27.54452202163], 1e-9)


def test_the_augmented_lagrangian_has_the_textbook_iterates():
    method = jl.AugmentedLagrangian(weight=1.0, growth=10.0, decrease=0.1)
    result = jl.minimize(
        lambda x: x @ x, [0.0, 0.0], eq=lambda x: x[0] - x[1] - 1, method=method, history=True
    )
    assert result.success
    assert_allclose(result.history.x[1:4, 0], [0.25, 0.47727, 0.49793], atol=1e-5)
    assert_allclose([result.x[0], result.multipliers.eq], [0.5, -1], rtol=1e-7)


@pytest.mark.slow
def test_the_quadratic_penalty_misses_the_constraint_by_the_inverse_weight():
    method = jl.Penalty(weight=2.0)
    result = jl.minimize(
        jnp.sum, [0.0, 0.0], eq=lambda x: x[0] ** 2 - x[1], method=method, history=True
    )
    assert result.success
    assert_allclose(result.history.x[1:4], [[-0.5, 0.25 - 1 / w] for w in (2, 20, 200)], rtol=1e-6)
    assert_allclose(result.multipliers.eq, 1, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("weight", "x"), [(1.0, 4 / 9), (1.6, 1.0)])
def test_the_l1_penalty_is_exact_once_its_weight_exceeds_the_multiplier(weight, x):
    method = jl.Penalty("l1", weight=weight, growth=1)
    result = jl.minimize(lambda x: x**1.5, 2.0, leq=lambda x: [1 - x, x - 3], method=method)
    assert_allclose(result.x, x, rtol=1e-7)
    assert result.status == (jl.Status.CONVERGED if x == 1 else jl.Status.STALLED)


@pytest.mark.slow
def test_a_warm_start_from_the_solution_takes_one_step_at_most():
    def solve(x0, multipliers):
        method = jl.SQP(multipliers=multipliers)
        return jl.minimize(jnp.sum, x0, leq=lambda x: x @ x - 2, method=method)

    cold = solve(np.array([3.0, 0.0]), jl.Multipliers(None, 0.0, None, None))
    warm = solve(cold.x, cold.multipliers)
    assert cold.nit > 3
    # With no distance travelled to judge it by, a start has to be feasible to rounding.
    assert warm.success
    assert warm.nit <= 1


def test_pytrees_keep_their_structure_and_a_float32_start_its_dtype():
    result = jl.minimize(
        lambda p, c: (jnp.sum((p["a"] - c) ** 2) + p["b"] ** 2, {"twice": 2 * p["b"]}),
        {"a": np.zeros(2, np.float32), "b": np.float32(3)},
        (np.array([1.0, 2.0]),),
        eq=lambda p, c: {"sum": p["a"].sum() - 1, "none": jnp.zeros(0)},
        leq=lambda p, c: p["a"] - np.array([np.inf, 5]),
        lower={"b": 1},
        has_aux=True,
    )
    assert result.success
    chex.assert_type([result.x["a"], result.multipliers.leq], np.float32)
    assert_allclose(result.x["a"], [0, 1], atol=1e-3)
    numbers = [result.multipliers.eq["sum"], result.multipliers.lower["b"], result.aux["twice"]]
    assert_allclose(numbers, 2, rtol=1e-3)


def test_many_more_inequalities_than_variables_are_solved():
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    result = jl.minimize(
        lambda x: (x[0] - 3) ** 2 + x[1] ** 2, [5.0, 5.0], leq=lambda x: normals @ x - 1
    )
    assert result.success
    assert_allclose(result.x, [1, 0], atol=1e-7)
    assert_allclose(result.multipliers.leq, 4 * np.eye(400)[0], atol=1e-5)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: jl.NonlinearInteriorPoint(barrier=0), "barrier"),
        (lambda: jl.SQP(hessian="sr1"), "hessian"),
        (lambda: jl.SQP(merit="l2"), "merit"),
        (lambda: jl.TrustSQP(radius=-1), "radius"),
        (lambda: jl.FilterSQP(radius=np.inf), "radius"),
        (lambda: jl.AugmentedLagrangian(growth=0.5), "growth"),
        (lambda: jl.AugmentedLagrangian(decrease=2), "decrease"),
        (lambda: jl.Penalty("cubic"), "kind"),
        (lambda: jl.Barrier(weight=np.nan), "weight"),
        (lambda: jl.DualAscent(step_size="big"), "step_size"),
    ],
)
def test_a_bad_setting_is_named(build, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        build()


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (2, {"method": "lagrange-newton", "leq": jnp.sum}, "no `leq`"),
        (2, {"method": "lagrange-newton", "lower": 0}, "no `lower`"),
        (2, {"method": jl.SQP(multipliers=jl.Multipliers([1, 2], *[None] * 3))}, "multipliers.eq"),
        (5000, {"method": "interior-point"}, "augmented-lagrangian"),
        (5000, {"method": "sqp"}, "augmented-lagrangian"),
    ],
)
def test_what_a_method_cannot_honour_is_refused(size, options, message):
    with pytest.raises(ValueError, match=message):
        jl.minimize(jnp.sum, np.ones(size), eq=lambda x: x @ x - 1, **options)


@pytest.mark.slow
def test_a_function_with_a_while_loop_is_minimised():
    def cube(x):
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, 1.0))[1]

    result = jl.minimize(lambda x: (x - 5) ** 2, 1.0, leq=lambda x: cube(x) - 8)
    assert result.success
    assert_allclose([result.x, result.multipliers.leq], [2, 0.5], rtol=1e-7)
