"""The pieces into which a global search divides an interval."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.scalar.problem import Sample

# Two samples may seem steeper than the function by this many roundings of theirs.
_ROUNDINGS = 64


class Piece(NamedTuple):
    """An interval with the values at its ends, or a store of them with NaN in empty slots."""

    a: Array
    b: Array
    at_a: Array
    at_b: Array

    def take(self, slot: Array) -> "Piece":
        """Return one piece of a store."""
        return Piece(*(column[slot] for column in self))

    def put(self, slot: ArrayLike, piece: "Piece") -> "Piece":
        """Return a store with one slot replaced, or with none for a negative one."""
        here = jnp.arange(len(self.a)) == slot
        return Piece(*(jnp.where(here, new, old) for new, old in zip(piece, self, strict=True)))

    def split(self, sample: Sample) -> tuple["Piece", "Piece"]:
        """Return the parts to the left and to the right of a sample."""
        x, value = sample.x, sample.value
        return self._replace(b=x, at_b=value), self._replace(a=x, at_a=value)

    def floor(self, limit: Array) -> Array:
        """Return the least value possible under a limit on the slope; infinity if empty."""
        least = (self.at_a + self.at_b - limit * (self.b - self.a)) / 2
        return jnp.where(jnp.isnan(least), jnp.inf, least)

    def lowest_point(self, limit: Array) -> Array:
        """Return where that value would be taken; the middle for a limit of 0."""
        shift = safe_divide(self.at_a - self.at_b, 2 * limit)
        return jnp.clip(self.a / 2 + self.b / 2 + shift, self.a, self.b)

    def least_slope(self) -> Array:
        """Return a slope that the function reaches in the piece, allowing for rounding."""
        rounding = _ROUNDINGS * jnp.finfo(self.a.dtype).eps
        rise = jnp.abs(self.at_b - self.at_a) - rounding * (jnp.abs(self.at_a) + jnp.abs(self.at_b))
        return safe_divide(rise, self.b - self.a + rounding * (jnp.abs(self.a) + jnp.abs(self.b)))
