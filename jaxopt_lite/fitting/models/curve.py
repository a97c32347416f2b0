"""The data of a guess, without their units and origins."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_FAR_BELOW = -1e4  # stands for log(0): every shape has reached its limit there


class Curve(NamedTuple):
    """Measured values as `mean + scale * y`, where `y` has mean 0 and norm 1, and is 0 if missing.

    Attributes:
        y: The standardized values.
        kept: Which points are present.
        mean: The mean of the measured values.
        scale: The norm of their deviations from it.
    """

    y: Array
    kept: Array
    mean: Array
    scale: Array

    @classmethod
    def of(cls, y: Array, *xs: Array) -> "Curve":
        """Standardize `y`. A point is missing if any of its coordinates is not finite."""
        kept = jnp.isfinite(y)
        for x in xs:
            kept &= jnp.isfinite(x)
        # Within [0, 1] no square overflows, and no digit is lost to a large offset.
        values = Axis.of(y, kept)
        mean = jnp.sum(values.u) / jnp.maximum(jnp.sum(kept, dtype=y.dtype), 1)
        deviations = jnp.where(kept, values.u - mean, 0)
        norm = jnp.sqrt(jnp.sum(deviations**2))
        standardized = deviations / jnp.where(norm > 0, norm, 1)
        return cls(standardized, kept, values.at(mean), values.span * norm)


class Axis(NamedTuple):
    """A coordinate as `low + span * u`, with `u` from 0 to 1.

    Attributes:
        u: The positions. Those of missing points are 0.
        kept: Which points set the range.
        low: The least coordinate.
        span: The range, or some positive length if there is none.
    """

    u: Array
    kept: Array
    low: Array
    span: Array

    @classmethod
    def of(cls, x: Array, kept: Array) -> "Axis":
        """Scale the kept entries of `x`."""
        low, high = jnp.min(jnp.where(kept, x, jnp.inf)), jnp.max(jnp.where(kept, x, -jnp.inf))
        low = jnp.where(jnp.isfinite(low), low, 0)
        span = jnp.where(high > low, high - low, jnp.where(low == 0, 1, jnp.abs(low)))
        return cls(jnp.where(kept, (x - low) / span, 0), kept, low, span)

    @classmethod
    def logarithmic(cls, x: Array, kept: Array) -> "Axis":
        """Scale `log |x|`. A zero does not count for the range, and lies far below it."""
        axis = cls.of(jnp.log(jnp.abs(x)), kept & (x != 0))
        return axis._replace(u=jnp.where(kept & (x == 0), _FAR_BELOW, axis.u))

    def at(self, u: Array) -> Array:
        """Return the coordinate of a position."""
        return self.low + self.span * u

    def gap(self, u: Array | float) -> Array:
        """Return the distance from a position to the nearest point that is not on it."""
        distances = jnp.abs(self.u - u)
        is_apart = self.kept & (distances > jnp.finfo(self.u.dtype).eps)
        return jnp.min(jnp.where(is_apart, distances, 1))

    def sorted(self) -> Array:
        """Return the positions in ascending order, with 1 for the missing ones."""
        return jnp.sort(jnp.where(self.kept, self.u, 1), stable=False)
