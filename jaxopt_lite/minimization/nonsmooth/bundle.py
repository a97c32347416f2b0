"""A bundle: the points evaluated so far, whose tangent planes model a function with kinks.

The model is `max_j (slope_j'd - error_j)`. Its proximal step is `d = -step * rows'weights`, where
the weights minimise `step * |rows'weights|^2 / 2 + errors'weights`, by Wolfe's active-set method.
Those of the planes are a convex combination; a bound is one more row, whose weight is only kept
from being negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.oracle import Point
from jaxopt_lite.tracing.control import while_loop

# A plane is lowered as if the slope could change by this fraction over the size of `x`. Without
# convexity a distant plane may pass through the centre by chance, and must not certify it.
_DISTRUST = 0.05
_SPARE_PLANES = 8

_SPARE_PIVOTS = 10  # a warm start needs two or three in all


class Forecast(NamedTuple):
    """The model's proximal step, and what it proves.

    For a convex function, `f(z) >= f(x) + slope'(z - x) - error` at every `z` in the box.

    Attributes:
        slope: The combination of subgradients, with the push of the bounds.
        error: How far its plane lies below the centre.
        pull: What the bounds took off it.
        steepness: The mean norm of the subgradients that it combines, less the pull.
        spread: Their mean distance from the centre.
    """

    slope: Array
    error: Array
    pull: Array
    steepness: Array
    spread: Array


class Bundle(NamedTuple):
    """Points in rows, with an infinite value in those not yet filled, and their last weights.

    The weights of the lower and the upper bounds follow those of the points.
    """

    points: Point
    weights: Array

    @classmethod
    def blank(cls, x: Array, box: Box | None) -> "Bundle":
        """Return an empty bundle. The first point will go to the first row."""
        count = 2 * len(x) + _SPARE_PLANES
        rows = jnp.zeros((count, len(x)), x.dtype)
        weights = jnp.zeros(count + (0 if box is None else 2 * len(x)), x.dtype).at[0].set(1)
        return cls(Point(rows, jnp.full(count, jnp.inf, x.dtype), rows), weights)

    def including(self, point: Point, center: Array) -> "Bundle":
        """Add a point, in an empty row or else in place of the farthest that is not in use."""
        distance = jnp.max(jnp.abs(self.points.x - center[None, :]), axis=1)
        distance = jnp.where(self.weights[: len(distance)] > 0, -1, distance)
        row = jnp.argmax(jnp.where(jnp.isinf(self.points.value), jnp.inf, distance))
        return self._replace(points=jax.tree.map(lambda a, b: a.at[row].set(b), self.points, point))

    def forecast(
        self, points: Point, center: Point, box: Box | None, step: Array, size: Array
    ) -> tuple["Bundle", Forecast]:
        """Solve the model's proximal problem. `points` are the bundle's, with any ridge."""
        count, n = points.x.shape
        rows, errors = points.gradient, jax.vmap(plane_error, (0, None, None))(points, center, size)
        weights, held = self.weights, jnp.zeros(n, bool)
        if box is not None:
            # Slopes that a bound held back last time would only swamp the others with rounding.
            # If one has turned, the clip below lets its variable go.
            held = jnp.logical_or(*box.binding(center.x, weights[:count] @ rows))
            rows = jnp.where(held[None, :], 0, rows)
        unit = weights[:count] @ stable_norm(rows)
        unit = jnp.maximum(unit, stable_norm(jnp.where(held, 0, center.gradient)))
        unit = jnp.where(unit > 0, unit, 1)
        if box is not None:
            normals = np.vstack([-np.eye(n), np.eye(n)]).astype(rows.dtype)
            room = jnp.concatenate([center.x - box.lower, box.upper - center.x])
            rows = jnp.concatenate([rows, unit * normals])
            errors = jnp.concatenate([errors, jnp.where(jnp.tile(held, 2), jnp.inf, unit * room)])
            weights = jnp.where(jnp.isinf(errors), 0, weights)
        model = Model(rows, errors, jnp.arange(len(rows)) < count)
        weights = best_weights(model, step, weights, unit)

        fractions, pushed = weights[:count], held
        slope = mixed = fractions @ points.gradient
        if box is not None:
            # The step is exactly the clipped one, whatever rounding the bounds' weights have.
            least, most = (center.x - box.upper) / step, (center.x - box.lower) / step
            slope = jnp.clip(mixed, least, most)
            pushed = slope != mixed
        free = jnp.where(pushed[None, :], slope[None, :], points.gradient)
        error = fractions @ jnp.where(fractions > 0, errors[:count], 0) + step * slope @ (
            mixed - slope
        )
        spread = fractions @ jnp.max(jnp.abs(points.x - center.x[None, :]), axis=1)
        forecast = Forecast(slope, error, mixed - slope, fractions @ stable_norm(free), spread)
        return self._replace(weights=weights), forecast


def plane_error(point: Point, center: Point, size: Array) -> Array:
    """Return how far below the centre's value to put the tangent plane of `point`."""
    away = center.x - point.x
    error = center.value - point.value - point.gradient @ away
    distance = stable_norm(away)
    distrust = _DISTRUST * (jnp.abs(point.gradient) @ jnp.abs(away)) * (distance / size)
    return jnp.where(jnp.isfinite(point.value), jnp.maximum(jnp.abs(error), distrust), jnp.inf)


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
