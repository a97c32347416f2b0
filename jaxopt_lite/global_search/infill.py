"""Where a kriging model of the evaluations so far says to evaluate next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_lite.global_search.models.data import squared_distances
from jaxopt_lite.global_search.models.process import condition, fit_lengths
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import scan, select

_FIT_STEPS = 6
# The model is searched in rounds of random points: first all over its region, and then ever
# closer to the best of them and to the lowest sample.
_WIDE_ROUNDS, _NARROW_ROUNDS, _NARROWING = 6, 12, 0.65
# A point this near to a sample, as a fraction of the model's region, would tell the model nothing.
_SEPARATION = 2e-3
# A model of few samples can be sure and wrong. So exploring steps keep these fractions of the
# widest gap from every sample, in turn (Regis and Shoemaker, Journal of Global Optimization 31,
# 2005).
_FRACTIONS_OF_GAP = (0.7, 0.05, 0.35, 0.15)
_NEIGHBOURS = 4  # in a local model, as a multiple of the points that fix a plane
_REACH = 0.35  # of a local step, where the farthest neighbour is at 0.5
_LOCAL_CAUTION = 0.25  # the weight of the uncertainty near the best point


class Samples(NamedTuple):
    """The points in the unit cube and their values. Rows that are not `used` are yet to come."""

    points: Array
    values: Array
    used: Array

    def including(self, point: Array, value: Array) -> "Samples":
        """Add a sample. Once there is no room, it replaces the highest."""
        row = jnp.where(self.used.all(), jnp.argmax(self.values), jnp.argmin(self.used))
        new = (point, value, True)
        return Samples(*(rows.at[row].set(entry) for rows, entry in zip(self, new, strict=True)))

    def quantile(self, fraction: float) -> Array:
        """Return a quantile of the finite values; infinity if there is none."""
        return jnp.sort(self.values)[(fraction * jnp.sum(self.values < jnp.inf)).astype(jnp.int32)]


class Infill(NamedTuple):
    """The next point, and by how much the model's bound there lies below the best value."""

    point: Array
    promise: Array


def explore(samples: Samples, caution: float, chance: Array, turn: Array) -> Infill:
    """Search the whole cube, with a model of all the samples."""
    values, scale = _heights(samples)
    # The logarithm keeps a few high values from deciding the model of the low ones.
    knee = safe_divide(samples.quantile(0.5) - samples.values.min(), scale)
    values = jnp.log1p(values / jnp.where(knee > 0, knee, 1))
    ones = jnp.ones_like(samples.points[0])
    widest = _gaps(samples, chance.reshape(-1, len(ones))).max()
    separation = widest * jnp.array(_FRACTIONS_OF_GAP, ones.dtype)[turn % len(_FRACTIONS_OF_GAP)]
    warped = samples._replace(values=values)
    return _lowest_bound(warped, (0 * ones, ones), caution, separation, chance)


def refine(samples: Samples, chance: Array) -> Infill:
    """Search near the best sample, with a model of those nearest to it.

    A model of all the samples cannot resolve a cluster of them, least of all in float32. This one
    shrinks with the cluster.
    """
    centre = samples.points[jnp.argmin(samples.values)]
    count = min(_NEIGHBOURS * (len(centre) + 1), len(samples.values))
    distances = squared_distances(centre[None], samples.points)[0]
    nearest = lax.top_k(jnp.where(samples.used, -distances, -jnp.inf), count)[1]
    near = Samples(*(leaf[nearest] for leaf in samples))
    offsets = jnp.where(near.used[:, None], near.points - centre[None], 0)
    side = 2 * jnp.maximum(jnp.abs(offsets).max(), jnp.finfo(centre.dtype).eps)
    values, scale = _heights(near)
    low, high = jnp.maximum(-centre / side, -_REACH), jnp.minimum((1 - centre) / side, _REACH)
    zoomed = Samples(offsets / side, values, near.used)
    point, promise = _lowest_bound(zoomed, (low, high), _LOCAL_CAUTION, _SEPARATION, chance)
    inside = jnp.clip(centre + side * point, 0, 1)
    point = jnp.where(
        point <= -centre / side, 0, jnp.where(point >= (1 - centre) / side, 1, inside)
    )
    return Infill(point, scale * promise)


def draw_chance(key: Array, samples: Samples) -> Array:
    """Return the uniform numbers for one search of a model."""
    n = samples.points.shape[1]
    shape = (_WIDE_ROUNDS + _NARROW_ROUNDS, 16 + 16 * n, n)
    return jax.random.uniform(key, shape, samples.points.dtype)


def _heights(samples: Samples) -> tuple[Array, Array]:
    """Scale the values to lie from 0 to 1, and return the scale. A failed one counts as 1."""
    finite = samples.values < jnp.inf
    heights = jnp.where(finite, samples.values - samples.values.min(), 0)
    scale = heights.max()
    return jnp.where(finite, heights / jnp.where(scale > 0, scale, 1), 1), scale


def _lowest_bound(
    samples: Samples,
    region: tuple[Array, Array],
    caution: float,
    separation: ArrayLike,
    chance: Array,
) -> Infill:
    """Fit a model, and minimise its mean less `caution` deviations within a box."""
    low, high = region
    model = condition(*samples, fit_lengths(*samples, _FIT_STEPS))
    lowest = samples.points[jnp.argmin(jnp.where(samples.used, samples.values, jnp.inf))]

    def search(best: Infill, inputs: tuple[Array, Array]) -> tuple[Infill, None]:
        k, uniform = inputs
        radius = 0.25 * _NARROWING ** (k - _WIDE_ROUNDS).astype(low.dtype) * (high - low)
        centres = jnp.where(
            jnp.arange(len(uniform))[:, None] % 4 == 0, lowest[None], best.point[None]
        )
        nearby = jnp.clip(centres + radius[None] * (2 * uniform - 1), low[None], high[None])
        rows = jnp.where(k < _WIDE_ROUNDS, low[None] + uniform * (high - low)[None], nearby)
        mean, deviation = model.predict(rows)
        promises = caution * deviation - mean
        allowed = (_gaps(samples, rows) > separation) & jnp.isfinite(promises)
        promises = jnp.where(allowed, promises, -jnp.inf)
        found = Infill(rows[jnp.argmax(promises)], promises.max())
        return select(found.promise > best.promise, found, best), None

    # If the model fails, this random point is as good as any.
    first = Infill(low + chance[0, 0] * (high - low), jnp.full((), -jnp.inf, low.dtype))
    return scan(search, first, (jnp.arange(len(chance)), chance))[0]


def _gaps(samples: Samples, rows: Array) -> Array:
    """Return the distance from each row to the nearest sample."""
    squares = jnp.where(samples.used[None], squared_distances(rows, samples.points), jnp.inf)
    return jnp.sqrt(squares.min(axis=1))
