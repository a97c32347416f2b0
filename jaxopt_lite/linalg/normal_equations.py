"""The triangular factor of a few long columns, by way of their inner products."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax


def gram_matrix(columns: Sequence[Array]) -> tuple[Array, Array]:
    """Return the inner products of all pairs of columns, and the diagonal of that matrix."""
    if columns[0].dtype != jnp.float64:
        # Or XLA would multiply the factors that brought two columns into range with each other.
        columns = lax.optimization_barrier(columns)
    indices = range(len(columns))
    sums = {(i, j): jnp.sum(columns[i] * columns[j]) for i in indices for j in indices[: i + 1]}
    gram = jnp.stack([sums[max(i, j), min(i, j)] for i in indices for j in indices])
    return gram.reshape(len(columns), -1), jnp.stack([sums[i, i] for i in indices])


def cholesky_rows(gram: Array) -> tuple[Array, Array]:
    """Return all but the last row of R in `[A b] = QR`, for columns of norm 1 or 0.

    Also returns the determinant of `A'A`. The rounding error is at most `eps` over that.
    """
    rows, determinant = [], jnp.ones((), gram.dtype)
    for k in range(len(gram) - 1):
        pivot = gram[0, 0]
        row = gram[0] * jnp.where(pivot > 0, 1 / jnp.sqrt(jnp.where(pivot > 0, pivot, 1)), 0)
        gram = gram[1:, 1:] - row[1:, None] * row[None, 1:]
        rows.append(jnp.concatenate([jnp.zeros(k, gram.dtype), row]))
        determinant *= jnp.maximum(pivot, 0)
    return jnp.stack(rows), determinant
