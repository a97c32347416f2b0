"""The proximal step of a polyhedral model, by Wolfe's active-set method on its dual.

The model is `max_j (slope_j'd - error_j)`. Its proximal step is `d = -step * rows'weights`, where
the weights minimise `step * |rows'weights|^2 / 2 + errors'weights`. Those of the planes are a
convex combination; a bound is one more row, whose weight is only kept from being negative.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.tracing.control import while_loop

_SPARE_PIVOTS = 10  # a warm start needs two or three in all


class Model(NamedTuple):
    """Planes and bounds around a centre. A row with an infinite error is absent."""

    rows: Array
    errors: Array
    is_plane: Array


class _Search(NamedTuple):
    weights: Array
    settled: Array  # whether they are the best on their own support
    done: Array
    pivots: Array


def best_weights(model: Model, step: Array, weights: Array, unit: Array) -> Array:
    """Improve feasible `weights` until they are optimal. `unit` is the size of a typical slope."""
    rows, present = model.rows / unit, jnp.isfinite(model.errors)
    errors = jnp.where(present, model.errors / unit / (step * unit), 0)
    planes, eps = model.is_plane.astype(rows.dtype), precision(rows)
    norms = jnp.hypot(stable_norm(rows), planes)
    width = min(rows.shape[1] + 2, len(rows))  # no more are independent, with the one that enters

    def pivot(search: _Search) -> _Search:
        weights = search.weights
        slack = rows @ (weights @ rows) + errors
        reduced = slack - planes * ((planes * weights) @ slack)
        noise = eps * (jnp.abs(rows) @ (weights @ jnp.abs(rows)) + errors)
        offers = jnp.where(present & (weights == 0) & (reduced < -noise), reduced / norms, 0)
        enters = search.settled & (offers.min() < 0)
        support = (weights > 0) | (enters & (jnp.arange(len(rows)) == jnp.argmin(offers)))

        chosen = jnp.argsort(~support, stable=True)[:width]
        scale = jnp.where(support[chosen], 1 / norms[chosen], 0)
        change = _newton(rows[chosen], planes[chosen], reduced[chosen], scale)
        change = jnp.zeros_like(weights).at[chosen].set(change)
        room = jnp.where(change < 0, safe_divide(weights, -change), jnp.inf)
        length = jnp.minimum(room.min(), 1)
        weights = jnp.where(room <= length, 0, jnp.maximum(weights + length * change, 0))
        done = (search.settled & ~enters) | (length == 0)
        return _Search(weights / (planes @ weights), length == 1, done, search.pivots + 1)

    no, limit = jnp.asarray(False), 2 * width + _SPARE_PIVOTS
    first = _Search(weights, no, no, jnp.zeros((), jnp.int32))
    return while_loop(lambda s: ~s.done & (s.pivots < limit), pivot, first).weights


def _newton(rows: Array, planes: Array, reduced: Array, scale: Array) -> Array:
    """Return the best change of the weights that keeps their sum, where `scale` is not zero.

    A ridge of rounding size turns dependent rows into a long step, which some weight then blocks.
    """
    columns = jnp.concatenate([rows, planes[:, None]], axis=1).T * scale[None, :]
    ridge = precision(rows) ** 0.5 * jnp.eye(len(rows), dtype=rows.dtype)
    triangle = jnp.linalg.qr(jnp.concatenate([columns, ridge]), mode="r")
    sides = jnp.stack([reduced, planes], axis=1) * scale[:, None]
    descent, level = (cho_solve((triangle, False), sides) * scale[:, None]).T
    return level * (planes @ descent) / (planes @ level) - descent
