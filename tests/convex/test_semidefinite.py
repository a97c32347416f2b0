"""`sdp` on programs whose answers are known by construction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import jaxopt_lite as jl
from jaxopt_lite import Status
from tests.convex.test_derivatives import assert_matches_differences


def planted(rng, status=Status.CONVERGED, n=4, m=6):
    """Return a program whose last row repeats the first, and its solution of rank 2."""
    vectors = np.linalg.qr(rng.normal(size=(n, n)))[0]
    X, S = (part @ np.diag(rng.uniform(1, 2, 2)) @ part.T for part in np.split(vectors, 2, axis=1))
    A = rng.normal(size=(m, n, n))
    A += A.transpose(0, 2, 1)
    if status == Status.INFEASIBLE:
        A[1] = S + X
    if status == Status.UNBOUNDED:
        A -= np.tensordot(A, X)[:, None, None] * X / np.sum(X * X)
    A[-1] = 2 * A[0]
    C, b = S + np.tensordot(rng.normal(size=m), A, 1), np.tensordot(A, X)
    if status == Status.INFEASIBLE:
        b[rng.choice([1, -1])] = -1  # against the cone, or against the repeated row
    if status == Status.UNBOUNDED:
        C, b = C - X, np.tensordot(A, S + X)
    return (C, A, b), X


@pytest.mark.parametrize(
    ("rule", "dtype", "decades"),
    [
        ("predictor-corrector", np.float64, 3),
        pytest.param("predictor-corrector", np.float32, 1, marks=pytest.mark.slow),
        pytest.param("path-following", np.float64, 0, marks=pytest.mark.slow),
    ],
)
@pytest.mark.rounding
def test_each_lane_gets_its_own_status_in_any_units(rule, dtype, decades):
    rng = np.random.default_rng(0)
    statuses = np.resize([Status.CONVERGED] * 2 + [Status.INFEASIBLE, Status.UNBOUNDED], 60)
    programs, solutions = zip(*(planted(rng, status) for status in statuses), strict=True)
    C, A, b = map(np.stack, zip(*programs, strict=True))
    d, rows, cost = (10 ** rng.uniform(-decades, decades, (60, k)) for k in (4, 6, 1))
    units = d[:, :, None] * d[:, None, :]
    C, A, b = cost[..., None] * C * units, rows[..., None, None] * A * units[:, None], rows * b
    solve = jax.vmap(lambda *data: jl.sdp(*data, method=jl.InteriorPoint(rule=rule)))
    results = jax.jit(solve)(*(part.astype(dtype) for part in (C, A, b)))
    assert_array_equal(results.status, statuses)
    solved, tolerance = statuses == 0, 1e-7 if dtype == np.float64 else 1e-2
    assert_allclose((results.x * units)[solved], np.array(solutions)[solved], atol=tolerance)
    slack = results.multipliers.lower / (cost[..., None] * units)
    assert_allclose((slack @ np.array(solutions))[solved], 0, atol=10 * tolerance)


@pytest.mark.slow
def test_blocks_keep_their_order_and_share_the_rows():
    C = [np.diag([3.0, 4, 5]), np.array([[2.0]]), np.array([[2.0, 1], [1, 2]]), np.array([[6.0]])]
    result = jl.sdp(C, [np.eye(len(block))[None] for block in C], [2])
    assert result.success
    for block, expected in zip(result.x, [0 * C[0], [[0]], [[1, -1], [-1, 1]], [[0]]], strict=True):
        assert_allclose(block, expected, atol=1e-9)
    assert_allclose(result.multipliers.eq, [-1])


@pytest.mark.slow
def test_every_output_moves_rightly_with_every_datum_in_spite_of_a_repeated_row():
    (C, A, b), _ = planted(np.random.default_rng(1))

    def outputs(data):
        C, A, b = data
        result = jl.sdp(C, jnp.concatenate([A, A[:1]]), jnp.append(b, b[0]))
        return result.x, result.fun, result.multipliers.lower

    assert_matches_differences(outputs, (C, A[:-1], b[:-1]), 1e-4)


@pytest.mark.slow
def test_smoothing_gives_the_slope_of_the_barrier_problem():
    C, direction = np.array([[2.0, 1], [1, 3]]), np.array([[1.0, 2], [2, 0]])

    def barrier_solution(C):
        values = np.linalg.eigvalsh(C)
        shift = brentq(lambda y: np.sum(0.2 / (values + y)) - 1, 1e-9 - values[0], 9, xtol=1e-15)
        return 0.2 * np.linalg.inv(C + shift * np.eye(2))

    def solution(C):
        return jl.sdp(C, np.eye(2)[None], [1], smoothing=0.2).x

    X, slope = jax.jit(lambda C: jax.jvp(solution, (C,), (direction,)))(C)
    assert_allclose(np.linalg.eigvalsh(X), [0, 1], atol=1e-9)
    change = barrier_solution(C + 1e-5 * direction) - barrier_solution(C - 1e-5 * direction)
    assert_allclose(slope, change / 2e-5, atol=1e-7)
