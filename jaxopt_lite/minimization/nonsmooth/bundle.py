"""A bundle: the points evaluated so far, whose tangent planes model a function with kinks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.linalg.norms import stable_norm
from jaxopt_lite.minimization.nonsmooth.cutting_planes import Model, best_weights
from jaxopt_lite.minimization.oracle import Point

# A plane is lowered as if the slope could change by this fraction over the size of `x`. Without
# convexity a distant plane may pass through the centre by chance, and must not certify it.
_DISTRUST = 0.05
_SPARE_PLANES = 8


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
