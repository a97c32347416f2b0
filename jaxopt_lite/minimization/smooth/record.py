"""What a step did, and what a solve remembers of all its steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.oracle import Point
from jaxopt_lite.tracing.control import when

ROUNDINGS = 16
"""A computed number is taken to be wrong by up to this many roundings."""


def precision(array: Array) -> float:
    """Return the relative spacing of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


class Move(NamedTuple):
    """The differences from a point to a trial point.

    Attributes:
        step: In the variables: the textbook's `s`.
        turn: In the gradient: the textbook's `y`.
        change: In the objective; infinite if the trial is not finite.
        linear: The change that the gradient at the point predicts.
    """

    step: Array
    turn: Array
    change: Array
    linear: Array


class Record(NamedTuple):
    """The scales that a solve has met. They take the place of absolute constants.

    Attributes:
        reach: The largest size that each variable has had.
        gain: The fall of the objective since the start, which no added constant hides.
        lowest: The lowest objective.
        flattest: The least size of the gradient.
        idle: For how many iterations in a row there has been no sign of progress.
    """

    reach: Array
    gain: Array
    lowest: Array
    flattest: Array
    idle: Array

    @classmethod
    def blank(cls, x: Array) -> "Record":
        """Return the record before the start is evaluated."""
        zero, unknown = jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
        return cls(jnp.abs(x), zero, unknown, unknown, jnp.zeros((), jnp.int32))

    def after(self, move: Move, point: Point, free: Array) -> "Record":
        """Add an accepted move, which ended at `point`."""
        eps, reach = precision(point.x), jnp.maximum(self.reach, jnp.abs(point.x))
        steepness = jnp.sum(jnp.where(free, jnp.abs(point.gradient) * reach, 0))
        steepness = jnp.where(steepness == 0, jnp.inf, steepness)  # a start at 0 sets no record
        # A fall that only the gradient shows counts, unless rounding in the gradient explains it.
        travelled = jnp.any(jnp.abs(move.step) > eps**0.5 * reach)
        fell = travelled & (-move.change > eps**1.5 * jnp.abs(point.value))
        grew = jnp.any(reach > 1.5 * self.reach)  # a tiny variable has no effect at first
        progress = fell | grew | (point.value < self.lowest) | (steepness < self.flattest)
        return Record(
            reach,
            self.gain - move.change,
            jnp.minimum(self.lowest, point.value),
            jnp.minimum(self.flattest, steepness),
            jnp.where(progress, 0, self.idle + 1),
        )


def measure(point: Point, trial: Point, finite: Array, record: Record, size: Array) -> Move:
    """Compare a trial with the point. Where values only show rounding, slopes give the change.

    So a solve goes on to the accuracy of the gradient, which has twice as many digits (Hager and
    Zhang, SIAM J. Optim. 16, 2005).
    """
    eps = precision(point.x)
    step, turn = trial.x - point.x, trial.gradient - point.gradient
    linear, bend = point.gradient @ step, turn @ step
    by_values, by_slopes = trial.value - point.value, linear + bend / 2
    error = jnp.abs(by_values - by_slopes)

    # Terms that cancel leave more noise than the value shows. It gives itself away on a short
    # step, by a change that lies outside what the slopes at both ends allow.
    def is_noise() -> Array:
        exposure = jnp.sum(jnp.abs(turn * point.x))
        terms = exposure * safe_divide(exposure, jnp.sum(jnp.abs(turn * step)))
        noise = eps**0.5 * jnp.abs(point.value) + ROUNDINGS * eps * (terms + jnp.abs(record.gain))
        return jnp.all(jnp.abs(step) <= eps ** (1 / 3) * size) & (error <= noise)

    noisy = when(error >= jnp.abs(bend) / 4, is_noise, jnp.asarray(False))
    blurred = noisy | (error <= ROUNDINGS * eps * jnp.abs(point.value))
    change = jnp.where(blurred, by_slopes, by_values)
    return Move(step, turn, jnp.where(finite, change, jnp.inf), linear)
