"""NEWUOA's `2 n + 1` interpolation points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.minimization.derivative_free.iterate import Iterate, Sample, put, room
from jaxopt_lite.minimization.derivative_free.newuoa.region import Region
from jaxopt_lite.tracing.control import select

# A first point without a finite value is tried on the other side, and nearer.
_RETREAT = -0.3


class Points(NamedTuple):
    """The points, their values (NaN until they are known), and the index of the best."""

    x: Array
    values: Array
    best: Array

    @classmethod
    def around(cls, iterate: Iterate, frame: Array) -> "Points":
        """Place two points along each row: on both sides, or beside a bound on the same one."""
        (x, value), n = iterate.best, len(frame)
        second = jnp.where(room(iterate.box, x, -frame)[:, None] >= 1, -frame, 2 * frame)
        places = x[None, :] + jnp.concatenate([frame, second, 0 * frame[:1]])
        values = jnp.append(jnp.where(_is_used(iterate)[:-1], jnp.nan, value), value)
        return cls(places, values, jnp.asarray(2 * n, jnp.int32))

    @property
    def waiting(self) -> Array:
        """Which of the first points are yet to be evaluated."""
        return jnp.isnan(self.values)

    def relative(self, iterate: Iterate) -> tuple[Array, Array]:
        """Return the offsets and the rises from the best point."""
        used, offsets = _is_used(iterate), self.x - self.x[self.best][None, :]
        rises = self.values - self.values[self.best]
        return jnp.where(used[:, None], offsets, 0), jnp.where(used, rises, 0)

    def including(self, sample: Sample, poisedness: Array, region: Region) -> "Points":
        """Store a sample in the place that waits for it, or that of a far, dispensable point."""
        (x, values, best), filling = self, self.waiting.any()
        better = sample.value < values[best]
        offsets = (x - jnp.where(better, sample.x, x[best])[None, :]) @ region.inverse
        remoteness = jnp.sum(offsets * offsets, axis=1) / jnp.maximum(region.radius / 10, 1) ** 2
        merit = poisedness * (jnp.maximum(remoteness, 1) / jnp.max(remoteness, initial=1)) ** 3
        place = jnp.argmax(jnp.where(filling, self.waiting, merit)).astype(jnp.int32)
        stored = Points(
            put(x, place, sample.x), put(values, place, sample.value), select(better, place, best)
        )
        nearer = put(x, jnp.where(filling, place, -1), x[-1] + _RETREAT * (x[place] - x[-1]))
        taken = jnp.isfinite(sample.value) & (filling | (jnp.max(merit) > 0))
        return select(taken, stored, Points(nearer, values, best))


def _is_used(iterate: Iterate) -> Array:
    """Mark the points that count: a fixed variable's two do not."""
    free = iterate.box.lower < iterate.box.upper
    return jnp.concatenate([free, free, jnp.ones(1, bool)])
