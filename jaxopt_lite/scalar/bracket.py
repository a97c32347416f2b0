"""An interval that holds a local minimum, with the best point in it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt
from jaxopt_lite.scalar.problem import Sample
from jaxopt_lite.tracing.control import select


class End(NamedTuple):
    """One end of a bracket.

    Attributes:
        sample: The point. Until it is `seen` it is a bound, perhaps infinite, without a value.
        seen: Whether the function was evaluated there.
        risen: Whether the function is known to rise on this side, and not merely to be level.
    """

    sample: Sample
    seen: Array
    risen: Array


class Bracket(NamedTuple):
    """`low <= best <= high`. A slope at `best` makes it an end as well."""

    low: End
    best: Sample
    high: End

    @classmethod
    def around(cls, x: Array, interval: Box) -> "Bracket":
        """Return the whole interval, with nothing evaluated."""
        zero, no = jnp.zeros_like(x), jnp.array(False)
        low, best, high = (
            Sample(at, zero, zero, zero) for at in (interval.lower, x, interval.upper)
        )
        return cls(End(low, no, no), best, End(high, no, no))

    @property
    def gaps(self) -> tuple[Array, Array]:
        """The distances from the best point down and up to the ends."""
        return self.best.x - self.low.sample.x, self.high.sample.x - self.best.x

    @property
    def far(self) -> End:
        """The end that is further from the best point; the upper one at a tie."""
        below, above = self.gaps
        return select(below > above, self.low, self.high)

    @property
    def depth(self) -> Array:
        """How far the best value lies below the higher of the ends that have a finite one."""
        low, high = (jnp.where(_has_value(e), e.sample.value, self.best.value) for e in self[::2])
        return jnp.maximum(low, high) - self.best.value

    @property
    def is_explored(self) -> Array:
        """Whether each end has been evaluated, as a bound may not have been."""
        low, high = (end.seen | (end.sample.x == self.best.x) for end in self[::2])
        return low & high

    def holds_minimum(self, interval: Box) -> Array:
        """Say whether a rise or a bound holds the best point on each side. A plateau does not."""
        x, low, high = self.best.x, self.low.risen, self.high.risen
        return (low | (x == interval.lower)) & (high | (x == interval.upper))

    def cut(self, sample: Sample, risen: Array, at: Array | None = None) -> "Bracket":
        """Make a point other than the best the end of its side, where it is or else `at`."""
        placed = sample if at is None else sample._replace(x=at)
        low, high = (End(placed, jnp.array(True), end.risen | risen) for end in self[::2])
        return select(sample.x < self.best.x, self._replace(low=low), self._replace(high=high))

    def moved(self, sample: Sample, risen: Array) -> "Bracket":
        """Make a point the best, and the old best an end."""
        return self._replace(best=sample).cut(self.best, risen)

    def tightened(self) -> "Bracket":
        """Drop the side toward which the best point's slope rises."""
        end, slope = End(self.best, jnp.array(True), jnp.array(True)), self.best.slope
        return Bracket(
            select(slope < 0, end, self.low), self.best, select(slope > 0, end, self.high)
        )

    def resolution(self) -> Array:
        """Return the distance within which values, as rounded, cannot place the minimum."""
        low, best, high = lax.stop_gradient((self.low, self.best, self.high))
        below, above = lax.stop_gradient(self.gaps)
        known = _has_value(low) & _has_value(high) & (below > 0) & (above > 0)
        rounding = 2 * jnp.finfo(best.x.dtype).eps * jnp.abs(best.value)
        # The parabola through the three points rises by `rounding` over this distance.
        width = below + above
        rise = sum(
            (end.sample.value - best.value) * safe_divide(width, gap)
            for end, gap in ((low, below), (high, above))
        )
        level = jnp.where(low.risen & high.risen & (rounding > 0), 1, 0)
        fraction = jnp.minimum(safe_sqrt(safe_divide(rounding, jnp.asarray(rise), level)), 1)
        return jnp.where(known, width * fraction, 0)


def _has_value(end: End) -> Array:
    return end.seen & jnp.isfinite(end.sample.value)
