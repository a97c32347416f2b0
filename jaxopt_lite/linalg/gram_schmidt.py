"""Least squares by modified Gram-Schmidt, for batches of small matrices.

A LAPACK call per lane costs more than the arithmetic of a small problem, so up to `UNROLLED`
columns the steps are written out and vectorise across lanes. Applied to `[A b]`, modified
Gram-Schmidt is as stable as Householder's QR (Björck, BIT 7, 1967).

Matrices are passed transposed, a column to a row, so that each is contiguous.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxopt_lite.linalg.norms import in_range, safe_divide, safe_sqrt
from jaxopt_lite.tracing.control import scan

UNROLLED = 8

# A column is dependent if no more than this many roundings of it lie outside the others' span.
_DEPENDENT = 16


def triangularize(columns: Array, squares: Array | None = None, unroll: bool = True) -> Array:
    """Return the first `n` rows of R in `[A b] = QR`, given its `n + 1` columns.

    The row of a column that depends on earlier ones is zero. `squares` are the columns'
    squared norms, if they are known. A loop that is not unrolled compiles faster and runs slower.
    """
    n, m = columns.shape[0] - 1, columns.shape[1]
    squares = jnp.sum(columns * columns, axis=1) if squares is None else squares
    negligible = (_DEPENDENT * jnp.finfo(columns.dtype).eps) ** 2 * squares

    def eliminate(
        columns: Array, pivot: Array, k: Array | int, floor: Array
    ) -> tuple[Array, Array]:
        products = jnp.sum(columns * pivot[None, :], axis=1)
        dependent = products[k] <= floor
        inverse = jnp.where(dependent, 0, 1 / jnp.sqrt(jnp.where(dependent, 1, products[k])))
        row = products * inverse
        return columns - (row * inverse)[:, None] * pivot[None, :], row

    if unroll and n <= UNROLLED:
        rows = []
        for k in range(n):
            columns, row = eliminate(columns, columns[0], 0, negligible[k])
            columns = columns[1:]
            rows.append(jnp.concatenate([jnp.zeros(k, row.dtype), row]))
        return jnp.stack(rows)
    if n > UNROLLED and m > 4 * n:
        columns = jnp.linalg.qr(columns.T, mode="r").T
    _, factor = scan(lambda c, k: eliminate(c, c[k], k, negligible[k]), columns, jnp.arange(n))
    return jnp.triu(factor)


def normalised_factor(columns: Array, unroll: bool = True) -> tuple[Array, Array]:
    """Return what `triangularize` does for columns scaled to norm 1, and their norms."""
    scaled, units = in_range(columns)
    squares = jnp.sum(scaled * scaled, axis=1)
    norms = safe_sqrt(squares)
    return triangularize(scaled, squares, unroll) * safe_divide(1, norms)[None, :], norms * units


def back_substitute(factor: Array, rhs: Array) -> Array:
    """Solve an upper triangular system. An unknown whose row is zero is set to zero."""
    n = len(rhs)
    if n > UNROLLED:
        diagonal = jnp.diagonal(factor)
        regular = factor + jnp.diag((diagonal == 0).astype(factor.dtype))
        return solve_triangular(regular, jnp.where(diagonal == 0, 0, rhs))
    unknowns: list[Array] = []
    for k in reversed(range(n)):
        known = sum(factor[k, k + 1 + j] * value for j, value in enumerate(unknowns))
        unknowns.insert(0, safe_divide(rhs[k] - known, factor[k, k]))
    return jnp.stack(unknowns)


def regular_inverse(factor: Array) -> tuple[Array, Array]:
    """Invert a triangular factor with 1 in place of each zero pivot, and say which those were.

    Their columns of the inverse span the null space.
    """
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    dependent = jnp.sum(factor * identity, axis=0) == 0
    regular = factor + identity * dependent[None, :]
    return jax.vmap(back_substitute, (None, 1), 1)(regular, identity), dependent


def with_diagonal(factor: Array, diagonal: Array) -> Array:
    """Return what `triangularize` does for `[R c]` with the rows `[diag(diagonal) 0]` below it.

    The columns of `R` have norm 1 or less; where one is 0, `diagonal` must not be.
    """
    n = len(diagonal)
    if n > UNROLLED:
        below = jnp.eye(n + 1, n, dtype=factor.dtype) * diagonal[None, :]
        return triangularize(jnp.concatenate([factor.T, below], axis=1))
    # Householder's reflections. Column k meets only row k and the first k + 1 rows below.
    rows, below = [], jnp.zeros((0, n + 1), factor.dtype)
    for k in range(n):
        top = factor[k, k:]
        products = top[0] * top + sum(row[0] * row for row in below)
        square = products[0] + diagonal[k] ** 2
        dependent = square <= (_DEPENDENT * jnp.finfo(factor.dtype).eps) ** 2
        pivot = jnp.sqrt(jnp.where(dependent, 1, square))
        row = jnp.where(dependent, 0, products[1:] * (1 / pivot))
        shift = (top[1:] + row) * (1 / (top[0] + pivot))
        below = jnp.concatenate(
            [below[:, 1:] - below[:, :1] * shift[None, :], -diagonal[k] * shift[None, :]]
        )
        head = jnp.where(dependent, 0, pivot)[None]
        rows.append(jnp.concatenate([jnp.zeros(k, row.dtype), head, row]))
    return jnp.stack(rows)
