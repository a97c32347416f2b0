import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl


def regression(seed, rows=30, columns=12, dtype=np.float64):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    b = A[:, :3] @ [2.0, -1.0, 0.5] + 0.3 * rng.normal(size=rows)
    return A.astype(dtype), b.astype(dtype)


def fit(A, b, term, x0=None, **options):
    x0 = np.zeros(A.shape[1], A.dtype) if x0 is None else x0
    method = jl.ProximalGradient(prox=term, **options.pop("settings", {}))
    return jl.minimize(lambda x: jnp.sum((A @ x - b) ** 2) / 2, x0, method=method, **options)


@pytest.mark.rounding
def test_the_lasso_meets_its_optimality_conditions_in_any_units(dtype):
    for seed, (unit, worth) in enumerate([(1, 1), (1e-6, 1e4), (1e6, 1e-4)] * 5):
        A, b = regression(seed)
        weight = (1 + seed) * worth**2 / unit
        scaled = (A * worth / unit).astype(dtype), (b * worth).astype(dtype)
        result = fit(*scaled, jl.prox.l1(weight))
        x = np.asarray(result.x, float) / unit
        slope = A.T @ (A @ x - b) / (1 + seed)
        assert result.success
        assert_allclose(slope[x != 0], -np.sign(x[x != 0]), atol=np.finfo(dtype).eps ** 0.4)
        assert np.all(abs(slope[x == 0]) <= 1)
        assert (x == 0).any()


@pytest.mark.slow
def test_the_lasso_agrees_with_a_quadratic_program():
    A, b = regression(0)
    split = np.hstack([A, -A])
    program = jl.quadprog(split.T @ split, 2.0 - split.T @ b, lower=0.0)
    result = fit(A, b, jl.prox.l1(2.0))
    assert_allclose(result.x, np.subtract(*np.split(np.asarray(program.x), 2)), atol=1e-7)
    assert_allclose(result.fun, program.fun + b @ b / 2, rtol=1e-9)


def test_the_derivative_in_the_weight_agrees_with_differences():
    A, b = regression(0)

    def solution(weight):
        result = fit(A, b, jl.prox.l1(weight), tol=1e-13)
        return jnp.append(result.x, result.fun)

    expected = (solution(2.001) - solution(1.999)) / 0.002
    assert_allclose(jax.jit(jax.jacrev(solution))(2.0), expected, atol=1e-6)


@pytest.mark.slow
def test_a_large_lasso_is_differentiated_without_a_matrix():
    A, b = regression(1, rows=100, columns=600)
    slope, x = jax.jit(
        jax.grad(lambda w: (lambda x: (x.sum(), x))(fit(A, b, jl.prox.l1(w)).x), has_aux=True)
    )(5.0)
    used = A[:, np.asarray(x) != 0]
    assert_allclose(slope, -np.linalg.solve(used.T @ used, np.sign(x[x != 0])).sum(), rtol=1e-6)


@pytest.mark.slow
def test_a_fixed_step_without_momentum_gives_the_textbook_iterates():
    A, b = regression(0)
    step = 1 / np.linalg.norm(A, 2) ** 2
    settings = {"accelerated": False, "step_size": step}
    result = fit(A, b, jl.prox.l1(2.0), settings=settings, maxiter=20, history=True)
    x = np.zeros(12)
    for row in np.asarray(result.history.x):
        assert_allclose(row, x, atol=1e-12)
        v = x - step * A.T @ (A @ x - b)
        x = np.sign(v) * np.maximum(abs(v) - 2 * step, 0)


@pytest.mark.slow
@pytest.mark.rounding
def test_a_fit_on_the_simplex_equalises_the_slopes_of_its_support(dtype):
    for seed in range(5):
        A, b = regression(seed, dtype=dtype)
        result = fit(A, b, jl.prox.simplex(3.0))
        x = np.asarray(result.x, float)
        slope = A.T @ (A @ x - b)
        assert result.success
        chex.assert_type(result.x, dtype)
        assert_allclose([x.sum(), x.min()], [3, 0], atol=1e-5)
        assert_allclose(slope[x > 0], slope.min(), atol=100 * np.finfo(dtype).eps ** 0.6)


@pytest.mark.slow
def test_a_traced_negative_weight_is_invalid_input_in_its_lane_alone():
    A, b = regression(0)
    results = jax.jit(jax.vmap(lambda w: fit(A, b, jl.prox.l1(w))))(np.array([1.0, -1.0]))
    assert list(results.status) == [jl.Status.CONVERGED, jl.Status.INVALID_INPUT]


def test_bounds_beside_a_term_that_couples_the_variables_are_refused():
    with pytest.raises(ValueError, match="`prox` couples"):
        fit(*regression(0), jl.prox.l2(1.0), lower=0.0)


def test_a_bare_function_is_no_term():
    with pytest.raises(TypeError, match=r"`prox`.*jl\.prox\.custom"):
        jl.ProximalGradient(prox=lambda v, step: v)
