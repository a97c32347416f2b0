"""What a step did, what a minimization remembers of all its steps, and when it diverges."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.monitor import Indicators
from jaxopt_lite.core.tolerances import ROUNDINGS, precision, reference_size
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.oracle import Point
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.tracing.control import when

RUNAWAY = {4: 1e15, 8: 1e20}
"""The growth of `x` that is divergence, by the dtype's bytes: Ipopt's, or one whose square fits."""

LOWEST = {4: -1e30, 8: -1e100}
"""The objective below which the next step's arithmetic may overflow."""

_STILL_FALLING = 1e-3  # `|g|'|x|` over the reduction so far: about 1 for any power of `x`


class Change(NamedTuple):
    """The differences from a point to a trial point.

    Attributes:
        s: In the variables.
        y: In the gradient.
        actual: In the objective; infinite if the trial is not finite.
        linear: `g's`, the change that the gradient at the point predicts.
    """

    s: Array
    y: Array
    actual: Array
    linear: Array


class Record(NamedTuple):
    """The scales that a solve has met. They take the place of absolute constants.

    Attributes:
        largest: The largest size that each variable has had.
        reduction: That of the objective since the start, which no added constant hides.
    """

    largest: Array
    reduction: Array

    @classmethod
    def blank(cls, x: Array) -> "Record":
        """Return the record before the start is evaluated."""
        return cls(jnp.abs(x), jnp.zeros((), x.dtype))

    def after(self, change: Change, x: Array) -> "Record":
        """Add an accepted step, which ended at `x`."""
        return Record(jnp.maximum(self.largest, jnp.abs(x)), self.reduction - change.actual)


def compare(point: Point, trial: Point, finite: Array, record: Record, size: Array) -> Change:
    """Compare a trial with the point. Where values only show rounding, slopes give the change.

    So a solve goes on to the accuracy of the gradient, which has twice as many digits (Hager and
    Zhang, SIAM J. Optim. 16, 2005).
    """
    eps = precision(point.x)
    s, y = trial.x - point.x, trial.gradient - point.gradient
    linear, curvature = point.gradient @ s, y @ s
    by_values, by_slopes = trial.value - point.value, linear + curvature / 2
    error = jnp.abs(by_values - by_slopes)

    # Terms that cancel leave more noise than the value shows. It gives itself away on a short
    # step, by a change that lies outside what the slopes at both ends allow.
    def is_noise() -> Array:
        exposure = jnp.sum(jnp.abs(y * point.x))
        terms = exposure * safe_divide(exposure, jnp.sum(jnp.abs(y * s)))  # about x'Hx
        terms += jnp.abs(record.reduction)
        noise = eps**0.5 * jnp.abs(point.value) + ROUNDINGS * eps * terms
        return jnp.all(jnp.abs(s) <= eps ** (1 / 3) * size) & (error <= noise)

    noisy = when(error >= jnp.abs(curvature) / 2, is_noise, jnp.asarray(False))
    blurred = noisy | (error <= ROUNDINGS * eps * jnp.abs(point.value))
    actual = jnp.where(blurred, by_slopes, by_values)
    return Change(s, y, jnp.where(finite, actual, jnp.inf), linear)


def indicators(
    point: Point, change: Change, largest: Array, start: Array, moved: Array
) -> Indicators:
    """Return the signs of progress at a point, whose gradient is 0 where a bound holds it."""
    eps, size = precision(point.x), jnp.abs(point.x)
    steepness = jnp.sum(jnp.abs(point.gradient) * largest)
    # A reduction that only the slopes show counts, unless the step may be all rounding.
    long = jnp.abs(change.s) > eps**0.5 * reference_size(point.x, start) + 2 * eps * largest
    fell = jnp.any(long) & (-change.actual > eps**1.5 * jnp.abs(point.value))
    # A tiny variable has no effect at first.
    grew = jnp.any((size >= largest) & (size > 1.5 * jnp.abs(point.x - change.s)))
    return Indicators(
        merit=point.value,
        noise=ROUNDINGS * eps * jnp.abs(point.value),
        residual=jnp.where(steepness == 0, jnp.inf, steepness),  # a start at 0 sets no record
        counts=moved,
        advanced=moved & (fell | grew),
        factor=1.0,  # a first-order method may gain very little at each step
    )


def is_unbounded(request: Request, point: Point, reduction: Array) -> Array:
    """Say whether the objective is about to overflow, or keeps falling as `x` runs away."""

    def runs_away() -> Array:
        start, size = jnp.maximum(jnp.max(jnp.abs(request.start)), 1), point.x.dtype.itemsize
        away = jnp.max(jnp.abs(point.x)) / start > RUNAWAY[size]
        falling = jnp.sum(jnp.abs(point.gradient * point.x)) > _STILL_FALLING * reduction
        unbounded = falling & (away | (point.value < LOWEST[size]))
        if request.box is None:
            return unbounded
        limit = jnp.where(point.gradient > 0, request.box.lower, request.box.upper)
        return unbounded & jnp.any(jnp.isinf(limit) & (point.gradient != 0))

    return when((point.value < 0) & (reduction > -point.value / 2), runs_away, jnp.asarray(False))
