"""What every search knows: the best point, the room around it, and the lengths that matter.

All lengths are per variable and come from the start and the best point, so units do not matter.
A frame is a square matrix whose rows are steps: each has a direction and a length.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.request import Request

# Numbers that differ by no more than this many roundings count as equal.
ROUNDINGS = 4

# A variable that tends to 0 has no relative accuracy. It is followed to this fraction of its start.
_VANISHED = 1e-15


class Sample(NamedTuple):
    """A point with its value, which is `inf` where the function is not finite."""

    x: Array
    value: Array


class Iterate(NamedTuple):
    """The surroundings of the best point.

    Attributes:
        best: The lowest point so far.
        box: The bounds, infinite where there are none.
        size: The magnitude of each variable: its present or its typical one, whichever is larger.
        resolution: The change of each variable that `tol` calls negligible.
        tol: The tolerance, raised to what the dtype resolves.
    """

    best: Sample
    box: Box
    size: Array
    resolution: Array
    tol: Array

    @classmethod
    def at(cls, request: Request, best: Sample, tol: Array) -> "Iterate":
        """Take the measures of a point."""
        eps, magnitude = float(jnp.finfo(request.dtype).eps), jnp.abs(best.x)
        typical, tol = typical_size(request), jnp.maximum(tol, ROUNDINGS * eps)
        # The way gone keeps a large constant added to `x` from loosening the tolerance.
        relative = tol * jnp.minimum(magnitude, jnp.abs(best.x - request.start))
        vanished = _VANISHED * typical * jnp.maximum(tol**2 / eps, 1)
        resolution = jnp.maximum(relative, jnp.maximum(ROUNDINGS * eps * magnitude, vanished))
        resolution = jnp.maximum(resolution, jnp.finfo(request.dtype).tiny / eps)
        return cls(best, request.full_box, jnp.maximum(magnitude, typical), resolution, tol)

    @property
    def eps(self) -> float:
        """The precision of the solve."""
        return float(jnp.finfo(self.size.dtype).eps)

    @property
    def noise(self) -> Array:
        """The change of the value that rounding explains."""
        return ROUNDINGS * self.eps * jnp.abs(self.best.value)

    def fraction(self, move: Array, reduction: Array) -> Array:
        """Return a move as the number to compare with `tol`; 0 if its `reduction` is rounding."""
        return jnp.where(reduction <= self.noise, 0, self.tol * extent(move, self.resolution))

    def progress_from(self, earlier: Sample) -> Array:
        """Return the `fraction` of the move from an earlier point to the best."""
        return self.fraction(self.best.x - earlier.x, earlier.value - self.best.value)


def typical_size(request: Request) -> Array:
    """Return the magnitude of the start. For a zero it is 1, or a narrower box's width."""
    box = request.full_box
    width = box.upper - box.lower
    unit = jnp.where(width > 0, jnp.minimum(width, 1), 1)
    return jnp.where(request.start == 0, unit, jnp.abs(request.start))


def extent(steps: Array, lengths: Array) -> Array:
    """Return the largest entry of each step, in units of the variables' `lengths`."""
    return jnp.max(jnp.abs(steps) / jnp.broadcast_to(lengths, steps.shape), axis=-1)


def scaled_within(steps: Array, shortest: Array, longest: Array) -> Array:
    """Lengthen the steps that are below `shortest`, then shorten those above `longest`."""
    steps = steps * jnp.maximum(safe_divide(1, extent(steps, shortest)), 1)[..., None]
    return steps / jnp.maximum(extent(steps, longest), 1)[..., None]


def hits(box: Box, x: Array, steps: Array) -> Array:
    """Return the multiples of each step at which each variable meets its bound."""
    above, below = (jnp.broadcast_to(bound - x, steps.shape) for bound in (box.upper, box.lower))
    return safe_divide(jnp.where(steps > 0, above, below), steps, jnp.inf)


def room(box: Box, x: Array, steps: Array) -> Array:
    """Return the largest multiple of each step that stays in the box."""
    return jnp.min(hits(box, x, steps), axis=-1)


def fitted(box: Box, x: Array, steps: Array) -> Array:
    """Turn and shorten each step, so that it can be taken twice without leaving the box."""
    ahead, behind = room(box, x, steps) / 2, room(box, x, -steps) / 2
    turned = (ahead < 1) & (behind > ahead)
    return steps * jnp.where(turned, -jnp.minimum(behind, 1), jnp.minimum(ahead, 1))[..., None]


def along_axes(frame: Array) -> Array:
    """Return the frame of coordinate steps that reaches as far in each variable."""
    return jnp.diag(jnp.max(jnp.abs(frame), axis=0))


def put(rows: Array, index: Array | int, row: Array) -> Array:
    """Replace one row. Across the lanes of a batch, this is faster than a scatter."""
    chosen = (jnp.arange(len(rows)) == index).reshape(-1, *[1] * (rows.ndim - 1))
    return jnp.where(chosen, jnp.asarray(row)[None], rows)
