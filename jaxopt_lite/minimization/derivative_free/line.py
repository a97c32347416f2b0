"""A minimization along a line, from values alone and one evaluation at a time.

The path is `project(origin + t * direction)`, so it bends along the bounds that it meets. Steps go
to the vertex of the parabola through the three lowest points, guarded by golden section (Brent,
Algorithms for Minimization without Derivatives, 1973, chapter 5).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.derivative_free.iterate import (
    ROUNDINGS,
    Iterate,
    Sample,
    extent,
    hits,
)

_GOLDEN = 0.381966
_EXPANSION, _EXTRAPOLATION = 2, 20  # outward steps without and with a parabola, in spans so far
_LEFTOVER = 1e-3  # the search ends when the parabola promises only this fraction of the gain so far
_MAX_EVALUATIONS = 30


class Line(NamedTuple):
    """A search in flight.

    Attributes:
        origin: The point at `t = 0`.
        direction: The step at `t = 1`.
        t: Where to evaluate next.
        points: The three lowest `t`, the lowest first.
        values: Their values; `inf` while there are fewer.
        ends: The `t` between which the minimum lies.
        closed: Whether each end has been evaluated. If not, the path stops there or goes on.
        strides: The lengths of the last two steps.
        tries: The evaluations so far.
    """

    origin: Sample
    direction: Array
    t: Array
    points: Array
    values: Array
    ends: Array
    closed: Array
    strides: Array
    tries: Array

    @property
    def trial(self) -> Array:
        """The point to evaluate, before it is projected."""
        return self.origin.x + self.t * self.direction


def begin(iterate: Iterate, direction: Array) -> Line:
    """Start from the best point."""
    both = jnp.stack([-direction, direction])
    stops = jnp.max(jnp.where(both == 0, 0, hits(iterate.box, iterate.best.x, both)), axis=1)
    stops *= 1 + ROUNDINGS * iterate.eps  # so that the projection lands exactly on the bound
    t = jnp.where(stops[1] > 0, jnp.minimum(stops[1], 1), -jnp.minimum(stops[0], 1))
    endless, tries = jnp.full(2, jnp.inf, t.dtype), jnp.zeros((), jnp.int32)
    values, ends = jnp.append(iterate.best.value, endless), jnp.stack([-stops[0], stops[1]])
    points = jnp.zeros_like(values)
    return Line(iterate.best, direction, t, points, values, ends, stops == 0, endless, tries)


def advance(iterate: Iterate, line: Line, value: Array) -> tuple[Line, Array]:
    """Take in the value at `t`. Returns the line with its next `t`, and whether it is finished."""
    line = _record(line, value)
    t, (low, high) = line.points[0], line.ends
    gaps, span = jnp.stack([t - low, high - t]), jnp.max(jnp.abs(line.points - t))
    least = safe_divide(1, extent(line.direction, iterate.resolution), jnp.inf)

    step, promise = _parabola(line)
    inside = (low < t + step) & (t + step < high)
    open_ = ~line.closed & (gaps > 0)
    upward = jnp.where(open_.any(), open_[1], gaps[1] > gaps[0])
    gap = jnp.where(upward, gaps[1], gaps[0])
    stride = jnp.where(t == 0, span, _EXPANSION * span)
    fallback = jnp.where(upward, 1, -1) * jnp.where(open_.any(), stride, _GOLDEN * gap)
    outward = jnp.where(step > 0, open_[1], open_[0])
    trusted = outward | (inside & (jnp.abs(step) < line.strides[1] / 2))
    trusted &= jnp.isfinite(step)
    move = jnp.where(
        trusted, jnp.clip(step, -_EXTRAPOLATION * span, _EXTRAPOLATION * span), fallback
    )

    gain = line.origin.value - line.values[0]
    close = (promise <= jnp.maximum(_LEFTOVER * gain, iterate.noise)) | (jnp.abs(step) <= least)
    # The first parabola may be wide, and owe its vertex to one far point.
    done = inside & close & (line.tries > 2)
    done |= (line.tries > 1) & jnp.any(gaps == 0) & ~inside
    done |= line.values[2] - line.values[0] <= iterate.noise
    done |= (jnp.max(gaps) <= least) | (line.tries >= _MAX_EVALUATIONS)
    done |= inside & (jnp.abs(step) <= least) & (gain == 0)
    move = jnp.where(jnp.abs(move) < least, _GOLDEN * fallback, move)
    strides = jnp.stack([jnp.abs(move), line.strides[0]])
    return line._replace(t=jnp.clip(t + move, low, high), strides=strides), done


def next_direction(iterate: Iterate, line: Line) -> Array:
    """Return the direction, at a length that suits the next search along it."""
    level = line.values[2] - line.values[0] <= iterate.noise
    return line.direction * jnp.where(level, 1, jnp.maximum(jnp.abs(line.points[0]), 0.1))


def _record(line: Line, value: Array) -> Line:
    """Narrow the bracket by a new point, and rank it among the lowest."""
    best, better = line.points[0], value < line.values[0]
    below = (line.t > best) == better  # whether the lower end moves
    moves = jnp.stack([below, ~below])
    rank, order = jnp.sum(line.values <= value), jnp.arange(3)

    def ranked(old: Array, new: Array) -> Array:
        return jnp.where(order < rank, old, jnp.where(order == rank, new, jnp.roll(old, 1)))

    # A point without a finite value still marks how far the search has reached.
    points = jnp.where(jnp.isinf(line.values) & jnp.isinf(value), line.t, line.points)
    return line._replace(
        points=ranked(points, line.t),
        values=ranked(line.values, value),
        ends=jnp.where(moves, jnp.where(better, best, line.t), line.ends),
        closed=line.closed | moves,
        tries=line.tries + 1,
    )


def _parabola(line: Line) -> tuple[Array, Array]:
    """Return the step to the vertex and the fall to it; `inf` if the parabola has no minimum."""
    offsets, rises = line.points[1:] - line.points[0], line.values[1:] - line.values[0]
    known = jnp.isfinite(rises[1])
    secants = safe_divide(jnp.where(known, rises, 0), offsets)
    curvature = safe_divide(secants[1] - secants[0], offsets[1] - offsets[0])
    slope = secants[0] - curvature * offsets[0]
    step = -safe_divide(slope, 2 * curvature)
    convex = (curvature > 0) & jnp.isfinite(step)
    return jnp.where(convex, step, jnp.inf), jnp.where(convex, -slope * step / 2, jnp.inf)
