"""The exponentials that a guess tries along an axis."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.fitting.models.curve import Axis, Curve
from jaxopt_lite.fitting.models.search import Search, between

# A term that falls by so many e-folds between the first two points is seen at only one of them.
_E_FOLDS = 6
_NODES, _STEPS = 16, 3


class Rates(NamedTuple):
    """The shapes `exp(-sinh(theta) u)`. Even steps in `theta` cover decades of either sign.

    Attributes:
        axis: The positions `u`.
        lower: The `theta` of the fastest growth.
        upper: That of the fastest decay.
    """

    axis: Axis
    lower: Array
    upper: Array

    @classmethod
    def of(cls, axis: Axis) -> "Rates":
        """Admit what the points resolve, as far as its amplitude at `x = 0` can be stored."""
        room = 0.75 * math.log(jnp.finfo(axis.u.dtype).max)

        def fastest(end: float, sign: float) -> Array:
            beyond_zero = jnp.abs(axis.low / axis.span + end)
            return sign * _asinh(jnp.minimum(_E_FOLDS / axis.gap(end), room / beyond_zero))

        return cls(axis, fastest(1.0, -1.0), fastest(0.0, 1.0))

    def nodes(self, count: int) -> Array:
        """Return a grid of `theta`."""
        return between(self.lower, self.upper, count)

    def shape(self, theta: Array) -> Array:
        """Return the exponential that is 1 at its higher end."""
        return jnp.exp(-jnp.sinh(theta) * jnp.where(theta < 0, self.axis.u - 1, self.axis.u))

    def search(self, curve: Curve) -> Search:
        """Return the search for one exponential."""
        return Search(curve, lambda theta: [self.shape(theta)], [self.lower], [self.upper])

    def in_units(self, amplitude: Array, theta: Array) -> tuple[Array, Array]:
        """Return the amplitude at `x = 0` and the rate, of `amplitude * shape(theta)`."""
        rate = jnp.sinh(theta) / self.axis.span
        return amplitude * jnp.exp(rate * self.axis.at((theta < 0).astype(theta.dtype))), rate


def fit_exponential(curve: Curve, rates: Rates) -> tuple[Array, Array, Array]:
    """Return the amplitude, rate and offset of about the best exponential."""
    search = rates.search(curve)
    best = search.refine([search.grid(rates.nodes(_NODES)).best()], _STEPS)
    offset, amplitude = search.in_units(best)
    return *rates.in_units(amplitude, best.theta[0]), offset


def _asinh(x: Array) -> Array:
    """Return `asinh` of a moderate positive number, without the native back end's call to libm."""
    return jnp.log1p(x + x * x / (1 + jnp.sqrt(1 + x * x)))
