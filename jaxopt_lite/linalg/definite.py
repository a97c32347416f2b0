"""Solves with a symmetric matrix that may turn out not to be positive definite.

Cholesky's factorization is as accurate for a badly scaled matrix as for its best scaling (van der
Sluis, Numerische Mathematik 14, 1969), which an eigendecomposition is not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxopt_lite.tracing.control import all_finite
from jaxopt_lite.tracing.manual_axes import varying

# Up to this size the elimination is written out, and vectorises across the lanes of a batch.
_UNROLLED = 6


class Definite(NamedTuple):
    """Whether a matrix is positive definite and, if so, the solve with it. It is always finite."""

    holds: Array
    solve: Callable[[Array], Array]


def factor_definite(matrix: Array) -> Definite:
    """Factor a symmetric matrix. The solve is differentiable in the matrix too."""
    factor = _eliminate if len(matrix) <= _UNROLLED else _cholesky
    holds, solve = factor(lax.stop_gradient(matrix))

    def differentiable(rhs: Array) -> Array:
        return lax.custom_linear_solve(
            lambda v: matrix @ v, varying(rhs), lambda _, b: solve(b), symmetric=True
        )

    return Definite(holds, differentiable)


def regularized(matrix: Array, rhs: Array, share: float | None = None) -> Array:
    """Raise the diagonal by a share of itself, by default enough for a semidefinite matrix.

    An unknown that enters neither `matrix` nor `rhs` gets a 1, and so stays at zero.
    """
    if share is None:
        share = float(2 * len(rhs) ** 0.5 * jnp.finfo(rhs.dtype).eps)
    raised = jnp.where(is_unused(matrix, rhs), 1, share * jnp.abs(jnp.diagonal(matrix)))
    return matrix + jnp.diag(raised)


def is_unused(matrix: Array, rhs: Array) -> Array:
    """Mark the unknowns whose row and right-hand side are zero."""
    return jnp.all(matrix == 0, axis=1) & (rhs == 0)


def restricted(matrix: Array, free: Array) -> Array:
    """Zero the rows and columns of the variables that are not free."""
    return jnp.where(free[:, None] & free[None, :], matrix, 0)


def _cholesky(matrix: Array) -> Definite:
    lower = jnp.linalg.cholesky(matrix)
    holds = all_finite(lower)
    lower = jnp.where(holds, lower, jnp.eye(len(matrix), dtype=matrix.dtype))
    return Definite(holds, lambda rhs: cho_solve((lower, True), rhs))


def _eliminate(matrix: Array) -> Definite:
    """Compute `L D L'` entry by entry."""
    n, holds = len(matrix), jnp.asarray(True)
    rows = [[matrix[i, j] for j in range(i + 1)] for i in range(n)]
    for k in range(n):
        holds &= rows[k][k] > 0
        rows[k][k] = jnp.where(holds, rows[k][k], jnp.inf)  # which zeroes the rest
        column = {i: rows[i][k] for i in range(k + 1, n)}
        for i in column:
            rows[i][k] = column[i] / rows[k][k]
            for j in range(k + 1, i + 1):
                rows[i][j] -= rows[i][k] * column[j]

    def solve(rhs: Array) -> Array:
        x = list(rhs)
        for i in range(n):
            x[i] -= sum(rows[i][j] * x[j] for j in range(i))
        for i in reversed(range(n)):
            x[i] = x[i] / rows[i][i] - sum(rows[j][i] * x[j] for j in range(i + 1, n))
        return jnp.stack(x)

    return Definite(holds, solve)
