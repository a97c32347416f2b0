"""A batch of programs that share their matrices, as a layer of a trained model has."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl

N, M, BATCH = 64, 80, 128


def planted_batch(rng):
    """Return programs and their solutions. Row 1 repeats row 0, and is active in 4 lanes."""
    root, A = rng.normal(size=(N, N)) / N**0.5, rng.normal(size=(M, N)) / N**0.5
    P, x, A[1] = root @ root.T + np.eye(N) / 2, rng.normal(size=(BATCH, N)), A[0]
    active = rng.random((BATCH, M)) < 0.4
    active[:, 0], active[:, 1] = True, np.arange(BATCH) < 4
    z, slack = (mask * rng.uniform(0.5, 2, (BATCH, M)) for mask in (active, ~active))
    z[:4, 1] = z[:4, 0]
    return (P, -x @ P - z @ A, A, x @ A.T + slack), x, z


def adjoint(P, rows, weight):
    """Return the least-norm solution of the active rows' KKT system."""
    matrix = np.block([[P, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    return np.split(np.linalg.lstsq(matrix, np.pad(weight, (0, len(rows))))[0], [N])


@pytest.mark.rounding
def test_shared_matrices_are_not_copied_and_get_the_exact_gradient():
    rng = np.random.default_rng(0)
    (P, q, A, b), x, z = planted_batch(rng)
    weights = rng.normal(size=(BATCH, N))
    q[-1, 0], b[-2, 0] = np.nan, -np.inf

    def loss(P, q, A, b):
        result = jax.vmap(jl.quadprog, (None, 0, None, 0))(P, q, A, b)
        return (result.x * weights.astype(np.float32)).sum(), result

    data = [part.astype(np.float32) for part in (P, q, A, b)]
    step = jax.jit(jax.grad(loss, (0, 1, 2, 3), has_aux=True)).lower(*data).compile()
    assert step.memory_analysis().temp_size_in_bytes < BATCH * data[0].nbytes

    slopes, result = jax.device_get(step(*data))
    assert_array_equal(result.success, np.arange(BATCH) < BATCH - 2)
    assert_allclose(result.x[:-2], x[:-2], atol=1e-4)
    u, v = np.zeros_like(x), np.zeros_like(z)
    for k in range(BATCH - 2):
        u[k], v[k, z[k] > 0] = adjoint(P, A[z[k] > 0], weights[k])
    expected = -(u.T @ x + x.T @ u) / 2, -u, -(z.T @ u + v.T @ x), v
    for slope, right in zip(slopes, expected, strict=True):
        assert_allclose(slope, right, atol=1e-4 * np.abs(right).max())
