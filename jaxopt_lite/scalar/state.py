"""The state of a local search, and the lengths that it measures by."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Progress
from jaxopt_lite.scalar.bracket import Bracket
from jaxopt_lite.scalar.problem import GOLDEN, Sample, Surroundings

# Strides grow by the golden ratio, and that factor itself grows, so that a function without a
# minimum is followed to the end of float64 in about a hundred steps.
_FIRST_STRIDE = 0.1
_ACCELERATION = 1.15


class Growth(NamedTuple):
    """The next stride toward a side without a bound, and by what factor the one after is longer."""

    stride: Array
    factor: Array

    @classmethod
    def at(cls, x: Array) -> "Growth":
        """Return the first stride from a point."""
        stride = jnp.where(x == 0, 1, _FIRST_STRIDE * jnp.abs(x))
        return cls(stride, jnp.full_like(x, 1 / (1 - GOLDEN)))

    def after(self, length: Array) -> "Growth":
        """Return the stride that follows a step of this length."""
        stride = jnp.minimum(jnp.maximum(self.stride, length) * self.factor, horizon(length))
        return Growth(stride, self.factor * _ACCELERATION)


class Plan(NamedTuple):
    """The point to evaluate next, the lengths of that step and the one before, and the growth."""

    trial: Array
    steps: tuple[Array, Array]
    growth: Growth


class State(NamedTuple):
    """A local search in flight.

    Attributes:
        progress: What the driver reads.
        bracket: The interval and the best point.
        others: Two more points to interpolate, the better first.
        plan: The next step.
        reduction: By how much the best value last fell.
        depth: The greatest depth that the bracket had while it was wide.
    """

    progress: Progress
    bracket: Bracket
    others: tuple[Sample, Sample]
    plan: Plan
    reduction: Array
    depth: Array

    @property
    def surroundings(self) -> Surroundings:
        """What the derivative needs to find a kink. Rounding may have put it past the bracket."""
        gap = jnp.maximum(*self.bracket.gaps)
        return Surroundings(jnp.where(gap < horizon(gap), 4 * gap, 0), self.depth)


def horizon(x: Array) -> float:
    """Return how far out a search goes: differences of such numbers are still finite."""
    return float(jnp.finfo(x.dtype).max) / 8
