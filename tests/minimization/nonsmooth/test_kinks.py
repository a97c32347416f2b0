"""The methods for a `fun` that has kinks of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxopt_lite as jl


def regression(seed, rows=25, columns=5):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns))
    return A, A @ rng.normal(size=columns) + rng.laplace(size=rows)


def least_deviations(A, b, lower):
    """Solve the linear program, for the point, the value and the bounds' multipliers."""
    m, n = A.shape
    bounds = [(lower, None)] * n + [(0, None)] * (2 * m)
    rows = np.hstack([A, np.eye(m), -np.eye(m)])
    result = linprog(np.r_[np.zeros(n), np.ones(2 * m)], A_eq=rows, b_eq=b, bounds=bounds)
    return result.x[:n], result.fun, result.lower.marginals[:n]


def solve(A, b, method):
    x0 = np.ones(A.shape[1], A.dtype)
    return jl.minimize(lambda x: jnp.sum(jnp.abs(A @ x - b)), x0, lower=-0.2, method=method)


@pytest.mark.parametrize(
    "method", ["proximal-point", pytest.param("subgradient", marks=pytest.mark.slow)]
)
@pytest.mark.rounding
def test_least_absolute_deviations_agree_with_a_linear_program(method, dtype):
    accuracy = 1e-4 if method == "subgradient" else 10 * np.finfo(dtype).eps ** 0.8
    for seed in range(8):
        A, b = regression(seed)
        _, value, multipliers = least_deviations(A, b, -0.2)
        result = solve(A.astype(dtype), b.astype(dtype), method)
        assert result.success, seed
        assert_allclose(result.fun, value, rtol=accuracy)
        assert_allclose(result.multipliers.lower, multipliers, atol=accuracy**0.5 * 10)


@pytest.mark.slow
def test_a_vertex_moves_with_the_rows_that_meet_there():
    A, b = regression(0)
    direction = np.random.default_rng(1).normal(size=len(b))
    ahead, behind = (least_deviations(A, b + h * direction, -0.2) for h in (1e-5, -1e-5))
    moved = jax.jit(lambda b: jax.jvp(lambda b: solve(A, b, "proximal-point"), (b,), (direction,)))
    tangent = moved(b)[1]
    assert_allclose(tangent.x, (ahead[0] - behind[0]) / 2e-5, atol=1e-6)
    assert_allclose(tangent.fun, (ahead[1] - behind[1]) / 2e-5, atol=1e-6)
    assert_allclose(tangent.multipliers.lower, 0, atol=1e-6)


@pytest.mark.slow
def test_tikhonov_finds_the_solution_of_least_norm_from_any_start():
    for seed in range(6):
        A, b = regression(seed, rows=3, columns=6)
        x0, smooth = 3 * np.random.default_rng(seed).normal(size=6), np.array(seed % 2 == 0)

        def misfit(x, A=A, b=b, smooth=smooth):
            return jnp.sum(jnp.where(smooth, (A @ x - b) ** 2, jnp.abs(A @ x - b)))

        result = jl.minimize(misfit, x0, method="tikhonov")
        assert result.success
        assert_allclose(result.x, np.linalg.pinv(A) @ b, atol=1e-5)


@pytest.mark.slow
def test_a_schedule_gives_the_textbook_steps_and_the_best_point_is_kept():
    method = jl.Subgradient(schedule=lambda k: 1.7 / (k + 1))
    result = jl.minimize(lambda x: jnp.abs(x - 1), 3.0, method=method, maxiter=8, history=True)
    x, best = 3.0, 3.0
    for k, row in enumerate(np.asarray(result.history.x)):
        best = min(best, x, key=lambda x: abs(x - 1))
        assert_allclose(row, best)
        x -= np.sign(x - 1) * 1.7 / (k + 1)
    assert result.status == jl.Status.MAX_ITERATIONS


def test_unrolling_is_refused():
    def solution(p):
        return jl.minimize(lambda x: jnp.abs(x - p), 0.0, method="subgradient", diff="unroll").x

    with pytest.raises(ValueError, match="diff='unroll'"):
        jax.eval_shape(jax.grad(solution), 1.0)


def test_too_many_variables_for_a_bundle_are_refused_with_a_method_that_takes_them():
    with pytest.raises(ValueError, match="not 501: use 'proximal-gradient'"):
        jl.minimize(jnp.sum, np.zeros(501), method="proximal-point")


@pytest.mark.slow
@pytest.mark.rounding
def test_kinks_close_by_that_the_solution_is_not_on_leave_its_derivative_alone():
    """A median moves with the middle datum alone, though all lie within `sqrt(eps)` of its size."""
    data = (100 + 0.01 * np.random.default_rng(0).permutation(9)).astype(np.float32)

    def median(data):
        def fun(x):
            return jnp.sum(jnp.abs(x - data))

        return jl.minimize(fun, np.float32(99), method="proximal-point", tol=1e-6).x

    assert_allclose(jax.jit(jax.grad(median))(data), data == np.median(data), atol=1e-3)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.rounding
def test_rounding_at_a_kink_spoils_no_lane_of_a_sharded_derivative():
    def solution(p):
        def fun(x):
            return 5 * jnp.abs(x[0] - p**2) + (x[1] - p * x[0]) ** 2

        return jl.minimize(fun, np.ones(2, np.float32), method="proximal-point").x[0]

    p = np.linspace(0.5, 2, 64, dtype=np.float32)
    mesh, spec = Mesh(np.array(jax.devices()[:2]), ("devices",)), PartitionSpec("devices")
    slopes = jax.shard_map(jax.vmap(jax.grad(solution)), mesh=mesh, in_specs=spec, out_specs=spec)
    assert_allclose(jax.jit(slopes)(p), 2 * p, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.rounding
def test_a_smooth_minimum_at_zero_is_a_success_though_rounding_hides_the_last_falls():
    def solve(x0):
        def fun(x):
            return jnp.sqrt(1 + x[0] ** 2) + jnp.cosh(x[1] - x[0])

        return jl.minimize(fun, x0, method="proximal-point")

    starts = np.random.default_rng(0).uniform(0.2, 3, (40, 2)).astype(np.float32)
    results = jax.jit(jax.vmap(solve))(starts)
    assert results.success.all()
    x, y = np.asarray(results.x, float).T
    assert_allclose(np.hypot(1, x) + np.cosh(y - x), 2, rtol=np.finfo(np.float32).eps)
