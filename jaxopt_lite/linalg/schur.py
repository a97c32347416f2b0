"""Least squares with a block-angular Jacobian: each block has its own columns, and all share some.

If block `c` has the factor `[R S q; 0 B b]`, with its own columns first, then `sum(B'B)` is the
Schur complement of these in `J'J`. The QR of the stacked `[B b]` factors it without forming it
(Björck, Numerical Methods for Least Squares Problems, 1996, section 6.3).
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.gram_schmidt import triangularize
from jaxopt_lite.linalg.norms import safe_divide, stable_norm


def schur_factor(blocks: Array, norms: Array) -> tuple[Array, Array]:
    """Return the factor for the shared columns and the residuals, and the norms of these.

    `blocks` holds each `[B b]`, for columns that were divided by their `norms` before the
    elimination. So is the result: a column that the blocks' own can replace is dependent.
    """
    totals = stable_norm(norms.T)
    scaled = blocks * safe_divide(norms, totals[None, :])[:, None, :]
    return triangularize(scaled.reshape(-1, len(totals)).T, jnp.ones_like(totals)), totals
