"""The exponentials that a guess tries along an axis."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.fitting.models.curve import Axis, Curve
from jaxopt_lite.fitting.models.search import Search, between

# A term that falls by so many e-folds between the first two points is seen at only one of them.
_E_FOLDS = 6
# A slower one is a straight line to 0.3%, and its amplitude and the offset would only cancel.
_SLOWEST = 0.02
_NODES, _STEPS = 16, 3


class Rates(NamedTuple):
    """The curves `exp(-r u)` for `r` about `sinh(theta)`, which covers decades of either sign.

    Attributes:
        axis: The positions `u`.
        lower: The `theta` of the fastest growth.
        upper: That of the fastest decay.
    """

    axis: Axis
    lower: Array
    upper: Array

    @classmethod
    def of(cls, curve: Curve, axis: Axis) -> "Rates":
        """Admit what the points resolve, as far as its amplitude at `x = 0` can be stored."""
        room = 0.9 * math.log(jnp.finfo(axis.u.dtype).max)
        size = jnp.log(jnp.where(curve.scale > 0, curve.scale, 1))

        def fastest(end: float, sign: float) -> Array:
            # The amplitude is about `scale * exp(|r| * distance)`, and both factors must fit.
            distance = sign * (axis.low / axis.span + end)
            e_folds = jnp.clip(room - jnp.sign(distance) * size, 1, room)
            return sign * _asinh(jnp.minimum(_E_FOLDS / axis.gap(end), e_folds / jnp.abs(distance)))

        return cls(axis, fastest(1.0, -1.0), fastest(0.0, 1.0))

    def nodes(self, count: int) -> Array:
        """Return a grid of `theta`."""
        return between(self.lower, self.upper, count)

    def envelope(self, theta: Array) -> Array:
        """Return the exponential that is 1 at its higher end."""
        return jnp.exp(-self._rate(theta) * jnp.where(theta < 0, self.axis.u - 1, self.axis.u))

    def shape(self, theta: Array) -> Array:
        """Return the envelope, stretched to end at 0: a slow one is then a line, not a constant."""
        end = self._lower_end(theta)
        return (self.envelope(theta) - end) * (1 / (1 - end))

    def search(self, curve: Curve, terms: int = 1) -> Search:
        """Return the search for a sum of exponentials."""
        limits = [self.lower] * terms, [self.upper] * terms
        return Search(curve, lambda *thetas: list(map(self.shape, thetas)), *limits)

    def envelope_in_units(self, factor: Array, theta: Array) -> tuple[Array, Array]:
        """Write `factor * envelope(theta)` as `amplitude * exp(-rate x)`, and return those two."""
        rate = self._rate(theta) / self.axis.span
        return factor * jnp.exp(rate * self.axis.at((theta < 0).astype(theta.dtype))), rate

    def shape_in_units(self, factor: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return the amplitude, rate and offset of `factor * shape(theta)`."""
        end = self._lower_end(theta)
        return *self.envelope_in_units(factor / (1 - end), theta), -factor * end / (1 - end)

    def _rate(self, theta: Array) -> Array:
        # Far from the origin, even the slowest rate may be too fast to store.
        slowest = jnp.minimum(_SLOWEST, (self.upper - self.lower) / 40)
        return jnp.sinh(theta) + jnp.where(theta < 0, -slowest, slowest)

    def _lower_end(self, theta: Array) -> Array:
        return jnp.exp(-jnp.abs(self._rate(theta)))


def fit_exponential(curve: Curve, rates: Rates) -> tuple[Array, Array, Array]:
    """Return the amplitude, rate and offset of about the best exponential."""
    search = rates.search(curve)
    best = search.refine([search.grid(rates.nodes(_NODES)).best()], _STEPS)
    offset, factor = search.in_units(best)
    amplitude, rate, shift = rates.shape_in_units(factor, best.theta[0])
    return amplitude, rate, offset + shift


def _asinh(x: Array) -> Array:
    """Return `asinh` of a moderate positive number, without the native back end's call to libm."""
    return jnp.log1p(x + x * x / (1 + jnp.sqrt(1 + x * x)))
