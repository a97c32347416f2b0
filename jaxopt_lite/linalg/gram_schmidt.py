"""Least squares by modified Gram-Schmidt, for batches of small matrices.

A LAPACK call per lane costs more than the arithmetic of a small problem, so up to `UNROLLED`
columns the steps are written out and vectorise across lanes. Applied to `[A b]`, modified
Gram-Schmidt is as stable as Householder's QR (Björck, BIT 7, 1967).

Matrices are passed transposed, a column to a row, so that each is contiguous.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxopt_lite.core.control import scan
from jaxopt_lite.linalg.norms import safe_divide

UNROLLED = 8

# A column is dependent if no more than this many roundings of it lie outside the others' span.
_DEPENDENT = 16


def triangularize(columns: Array, squares: Array | None = None) -> Array:
    """Return the first `n` rows of R in `[A b] = QR`, given its `n + 1` columns.

    The row of a column that depends on earlier ones is zero. `squares` are the columns'
    squared norms, if they are known.
    """
    n, m = columns.shape[0] - 1, columns.shape[1]
    squares = jnp.sum(columns * columns, axis=1) if squares is None else squares
    negligible = (_DEPENDENT * jnp.finfo(columns.dtype).eps) ** 2 * squares

    def eliminate(
        columns: Array, pivot: Array, k: Array | int, floor: Array
    ) -> tuple[Array, Array]:
        products = columns @ pivot
        dependent = products[k] <= floor
        inverse = jnp.where(dependent, 0, 1 / jnp.sqrt(jnp.where(dependent, 1, products[k])))
        row = products * inverse
        return columns - (row * inverse)[:, None] * pivot[None, :], row

    if n <= UNROLLED:
        rows = []
        for k in range(n):
            columns, row = eliminate(columns, columns[0], 0, negligible[k])
            columns = columns[1:]
            rows.append(jnp.pad(row, (k, 0)))
        return jnp.stack(rows)
    if m > 4 * n:
        columns = jnp.linalg.qr(columns.T, mode="r").T
    _, factor = scan(lambda c, k: eliminate(c, c[k], k, negligible[k]), columns, jnp.arange(n))
    return jnp.triu(factor)


def back_substitute(factor: Array, rhs: Array) -> Array:
    """Solve an upper triangular system. An unknown whose row is zero is set to zero."""
    n, diagonal = len(rhs), jnp.diagonal(factor)
    if n > UNROLLED:
        regular = factor + jnp.diag((diagonal == 0).astype(factor.dtype))
        return solve_triangular(regular, jnp.where(diagonal == 0, 0, rhs))
    unknowns: list[Array] = []
    for k in reversed(range(n)):
        known = sum(factor[k, k + 1 + j] * value for j, value in enumerate(unknowns))
        unknowns.insert(0, safe_divide(rhs[k] - known, factor[k, k]))
    return jnp.stack(unknowns)


def solve_damped(matrix: Array, rhs: Array, damping: Array) -> Array:
    """Minimise `|matrix x - rhs|^2 + |damping * x|^2`."""
    top = jnp.concatenate([matrix.T, rhs[None, :]])
    bottom = jnp.eye(len(damping) + 1, len(damping), dtype=rhs.dtype) * damping[None, :]
    factor = triangularize(jnp.concatenate([top, bottom], axis=1))
    return back_substitute(factor[:, :-1], factor[:, -1])
