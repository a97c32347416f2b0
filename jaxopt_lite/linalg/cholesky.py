"""Cholesky's factorization, of a matrix that may turn out not to be positive definite.

It is as accurate for a badly scaled matrix as for its best scaling (van der
Sluis, Numerische Mathematik 14, 1969), which an eigendecomposition is not.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxopt_lite.tracing.control import all_finite
from jaxopt_lite.tracing.manual_axes import varying

SMALL = 12
"""Up to this size, arithmetic across the lanes of a batch beats a library call in each."""


class Cholesky(NamedTuple):
    """For `[A B]` with `A = R'R`: `factor` is `[R, R^-T B]`, and `inverse` is `R^-T`."""

    factor: Array
    inverse: Array


def cholesky(matrix: Array, floor: Array | None = None) -> Cholesky:
    """Factor the square part of `[A B]`. The result is not finite unless `A` is definite.

    With a `floor`, smaller pivots are raised to it. LAPACK cannot do that, so the elimination is
    then written out at any size. Golub and Van Loan, Matrix Computations, section 4.2.
    """
    n, width = matrix.shape
    if n > SMALL and floor is None:
        lower = lax.linalg.cholesky(matrix[:, :n])
        solve = partial(solve_triangular, lower, lower=True)
        factor = jnp.concatenate([lower.T, solve(matrix[:, n:])], axis=1)
        return Cholesky(factor, solve(jnp.eye(n, dtype=matrix.dtype)))
    # Eliminate in [A B I]. Each step drops a column on the left, and takes up the next of I.
    rest, factor_rows, inverse_rows = matrix, [], []
    for k in range(n):
        rest = jnp.concatenate([rest, np.eye(n - k, 1, dtype=matrix.dtype)], axis=1)
        pivot = rest[0, 0] if floor is None else jnp.maximum(jnp.abs(rest[0, 0]), floor[k])
        row = rest[0] * lax.rsqrt(pivot)
        rest = rest[1:, 1:] - row[1 : n - k, None] * row[None, 1:]
        factor_rows.append(jnp.pad(row[: width - k], (k, 0)))
        inverse_rows.append(jnp.pad(row[width - k :], (0, n - k - 1)))
    return Cholesky(jnp.stack(factor_rows), jnp.stack(inverse_rows))


def inverse_factor(matrix: Array) -> tuple[Array, Array]:
    """Return `R^-T`, or else zero, and whether every pivot is positive beyond rounding."""
    inverse = cholesky(matrix).inverse
    noise = 2 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix)
    definite = all_finite(inverse) & jnp.all(noise * jnp.diagonal(inverse) ** 2 < 1)
    return jnp.where(definite, inverse, 0), definite


def product(left: Array, right: Array) -> Array:
    """Return `left @ right` for a matrix `left`; written out if small, so that it fuses."""
    if max(*left.shape, *right.shape) > SMALL:
        return left @ right
    if right.ndim == 1:
        return jnp.sum(left * right[None, :], axis=1)
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


class Definite(NamedTuple):
    """Whether a matrix is positive definite and, if so, the solve with it. It is always finite."""

    holds: Array
    solve: Callable[[Array], Array]


def factor_definite(matrix: Array) -> Definite:
    """Factor a symmetric matrix. The solve is differentiable in the matrix too."""
    factor, inverse = cholesky(lax.stop_gradient(matrix))
    small = len(matrix) <= SMALL
    holds = all_finite(inverse if small else factor)
    kept = jnp.where(holds, inverse if small else factor, jnp.eye(len(matrix), dtype=matrix.dtype))

    def solve(rhs: Array) -> Array:
        return product(kept.T, product(kept, rhs)) if small else cho_solve((kept, False), rhs)

    def differentiable(rhs: Array) -> Array:
        return lax.custom_linear_solve(
            lambda v: matrix @ v, varying(rhs), lambda _, b: solve(b), symmetric=True
        )

    return Definite(holds, differentiable)


def regularized(matrix: Array, rhs: Array, fraction: float | None = None) -> Array:
    """Raise the diagonal by a fraction of itself, by default enough for a semidefinite matrix.

    An unknown that enters neither `matrix` nor `rhs` gets a 1, and so stays at zero.
    """
    if fraction is None:
        fraction = float(2 * len(rhs) ** 0.5 * jnp.finfo(rhs.dtype).eps)
    raised = jnp.where(is_unused(matrix, rhs), 1, fraction * jnp.abs(jnp.diagonal(matrix)))
    return matrix + jnp.diag(raised)


def is_unused(matrix: Array, rhs: Array) -> Array:
    """Mark the unknowns whose row and right-hand side are zero."""
    return jnp.all(matrix == 0, axis=1) & (rhs == 0)


def restricted(matrix: Array, free: Array) -> Array:
    """Zero the rows and columns of the variables that are not free."""
    return jnp.where(free[:, None] & free[None, :], matrix, 0)
