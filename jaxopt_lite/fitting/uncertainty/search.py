"""The search for one limit: Newton's method on `sqrt(D(v)) = t`, within a bracket.

`sqrt(D)` is linear in `v` for a linear model, so two or three refits are the rule. Any feasible
point bounds the profile from above. So a refit below `t` proves that its value is inside the
interval, while one above `t` counts only if it has converged.

Positions are `sign * v`, and so rise outward on either side of the fit.
"""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.tolerances import SUM_ROUNDINGS, precision
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.status import RUNNING, first_status
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt
from jaxopt_lite.tracing.control import select

_GROWTH = 4  # the most by which a step multiplies the distance from the fit
_APPROACH = 8  # over such a step, `1 / v` ends 8 times as steep as its secant
_FAR = 50  # a plateau counts from this many times the distance of the linear limit
_MAX_REFITS = 100  # enough to bisect to `tolerance^2` in float64, with the retries
# A fall of `D` by less than this is a tenth of a standard error, and moves a limit by 0.1%.
_LOWER = 0.01


class Ending(IntEnum):
    """How a search ended."""

    CROSSED = 0  # the profile meets the threshold
    EDGE = 1  # the constraints end the profile, or it jumps over the threshold
    OPEN = 2  # it stays below, to the bound or on a plateau
    LOWER = 3  # it falls below the fit's cost
    FAILED = 4


class Side(NamedTuple):
    """One limit to find.

    Attributes:
        held: Marks the parameter.
        sign: -1 for the lower limit and 1 for the upper.
        origin: The position of the fit.
        bound: That of the bound.
        step: The distance to the limit of the linearized model.
        tangent: How the parameters move with the position, in that model.
        threshold: `t`.
        rounding: The error of `sqrt(D)`.
    """

    held: Array
    sign: Array
    origin: Array
    bound: Array
    step: Array
    tangent: Array
    threshold: Array
    rounding: Array

    @property
    def tolerance(self) -> float:
        """The relative error of `sqrt(D)` from which one last Newton step is enough."""
        return 1e-5 if self.origin.dtype == jnp.float64 else 1e-3


class Refit(NamedTuple):
    """The outcome at a trial position. `slope` is the derivative of `D`, times `Side.step`."""

    x: Array
    deviance: Array
    slope: Array
    feasible: Array
    converged: Array
    infeasible: Array


class Inner(NamedTuple):
    """The furthest point known to be inside, with `sqrt(D)` and by how much that last changed."""

    position: Array
    x: Array
    root: Array
    gain: Array


class Outer(NamedTuple):
    """The nearest position that is not. `is_edge`: its refit converged, or was infeasible."""

    position: Array
    is_edge: Array
    infeasible: Array


class Search(NamedTuple):
    """The state of the search.

    Attributes:
        trial: The position to refit at next; once the search has ended, the limit.
        start: The start of that refit.
        tangent: The latest secant of the path of the parameters.
        moved: The length of the last step.
        overshoots: How many Newton steps in a row have led from inside past `outer`.
    """

    trial: Array
    start: Array
    inner: Inner
    outer: Outer
    tangent: Array
    moved: Array
    overshoots: Array
    refits: Array
    ending: Array


def begin(side: Side, best: Array, box: Box) -> Search:
    """Try the limit of the linearized model first."""
    zero, no, count = jnp.zeros_like(side.origin), jnp.asarray(False), jnp.zeros((), jnp.int32)
    inner, outer = Inner(side.origin, best, zero, zero), Outer(zero + jnp.inf, no, no)
    trial = _short_of_zero(side.origin, jnp.minimum(side.origin + side.step, side.bound))
    start = _warm_start(inner, side.tangent, trial, box)
    ending = first_status((side.origin >= side.bound, Ending.OPEN))
    return Search(trial, start, inner, outer, side.tangent, zero + jnp.inf, count, count, ending)


def advance(side: Side, search: Search, refit: Refit, box: Box) -> Search:
    """Narrow the bracket by a refit, and choose the next trial or end."""
    trial, t = search.trial, side.threshold
    root = safe_sqrt(refit.deviance)
    inside = refit.feasible & (root < t)
    reached = Inner(trial, refit.x, root, jnp.abs(root - search.inner.root))
    inner = select(inside, reached, search.inner)
    blocked = Outer(trial, refit.converged | refit.infeasible, refit.infeasible)
    cleared = jnp.where(trial < search.outer.position, search.outer.position, jnp.inf)
    outer = select(inside, search.outer._replace(position=cleared), blocked)

    # A refit far above the threshold may be in another valley, and so is no guide.
    guides = inside | (refit.converged & (root < 2 * t))
    secant = safe_divide(refit.x - search.inner.x, trial - search.inner.position)
    tangent = jnp.where(guides, secant, search.tangent)
    rises = guides & (refit.slope > 0) & (root > 0)
    newton = jnp.where(rises, trial + side.step * (2 * root * (t - root) / refit.slope), jnp.inf)

    # What stopped `outer` may have been its distant start, so a nearer one gets another try.
    overshoots = jnp.where(inside & (newton >= outer.position), search.overshoots + 1, 0)
    retry = (overshoots >= 2) & (outer.position < jnp.inf) & ~outer.infeasible
    following = _next_trial(side, search, inner, outer, newton)
    following = jnp.where(retry, outer.position, following)
    secant_step = (t - root) / reached.gain * (trial - search.inner.position)
    steepens = newton - trial < secant_step / 2
    is_wary = inside & steepens & (outer.position == jnp.inf)
    following = jnp.where(is_wary, _short_of_zero(trial, following), following)

    crossed = refit.converged & (jnp.abs(root - t) <= side.tolerance * t + side.rounding)
    polished = jnp.where(jnp.abs(newton - trial) < (trial - side.origin) / 2, newton, trial)
    closed = _is_closed(side, inner, outer)
    ending = first_status(
        (refit.feasible & (refit.deviance < -_LOWER - 2 * t * side.rounding), Ending.LOWER),
        (crossed, Ending.CROSSED),
        (inside & _is_open(side, search.inner, inner, outer), Ending.OPEN),
        (closed & outer.is_edge, Ending.EDGE),
        (closed | (search.refits >= _MAX_REFITS), Ending.FAILED),
    )
    limit = jnp.where(crossed, jnp.minimum(polished, side.bound), inner.position)
    return Search(
        trial=jnp.where(ending == RUNNING, following, limit),
        start=jnp.where(crossed, refit.x, _warm_start(inner, tangent, following, box)),
        inner=inner,
        outer=outer,
        tangent=tangent,
        moved=jnp.abs(following - trial),
        overshoots=jnp.where(retry, 0, overshoots),
        refits=search.refits + 1,
        ending=ending,
    )


def _next_trial(side: Side, search: Search, inner: Inner, outer: Outer, newton: Array) -> Array:
    """Take Newton's step if it stays in the bracket and shrinks; or else expand or bisect."""
    near, far = inner.position - side.origin, outer.position - side.origin
    furthest = jnp.minimum(side.origin + jnp.maximum(_GROWTH * near, side.step), side.bound)
    expanded = jnp.minimum(newton, furthest)
    within = (inner.position < newton) & (newton < outer.position)
    shrinks = jnp.abs(newton - search.trial) <= search.moved / 2
    # On a plateau the standard error can be 1e10 times too long, so bisect the exponent.
    size = jnp.where(side.origin == 0, far, jnp.minimum(jnp.abs(side.origin), far))
    least = jnp.where(near > 0, near, size / _GROWTH)
    geometric = side.origin + jnp.sqrt(least) * jnp.sqrt(far)
    middle = jnp.where(far > _GROWTH * near, geometric, inner.position / 2 + outer.position / 2)
    return jnp.where(far == jnp.inf, expanded, jnp.where(within & shrinks, newton, middle))


def _short_of_zero(position: Array, trial: Array) -> Array:
    """Shorten a step across 0, until the profile has shown that it does not steepen on the way.

    Past a pole near 0, as that of `v x / (k + x)`, the cost is low again, and a long step would
    miss the limit before it.
    """
    return jnp.where((position < 0) & (trial >= 0), position / _APPROACH, trial)


def _is_open(side: Side, before: Inner, inner: Inner, outer: Outer) -> Array:
    """Say whether the profile has reached the bound, or levelled off below the threshold.

    If each step gains at most half of what the last did, all that follow gain less than it.
    """
    distance = inner.position - side.origin
    is_long = (distance >= _FAR * side.step) & (distance >= 2 * (before.position - side.origin))
    fades = inner.gain <= before.gain / 2 + side.tolerance + side.rounding
    levelled = is_long & fades & (2 * inner.gain < side.threshold - inner.root)
    endless = (precision(distance) * distance > side.step) | (_GROWTH * distance == jnp.inf)
    # A model may be undefined on the bound itself, as for a width of 0.
    gap = side.bound - inner.position
    touches = (outer.position == side.bound) & ~outer.is_edge & (gap <= side.tolerance * distance)
    return (gap <= 0) | touches | ((outer.position == jnp.inf) & (levelled | endless))


def _is_closed(side: Side, inner: Inner, outer: Outer) -> Array:
    """Say whether the bracket is too narrow to split."""
    distance = inner.position - side.origin
    # Feasibility is itself known only to a tolerance.
    least = side.tolerance * jnp.where(outer.infeasible, side.step, side.tolerance * distance)
    spacing = SUM_ROUNDINGS * precision(distance) * jnp.abs(inner.position)
    return outer.position - inner.position <= jnp.maximum(least, spacing)


def _warm_start(inner: Inner, tangent: Array, position: Array, box: Box) -> Array:
    """Extrapolate, but only halfway to a bound, on which models are often singular."""
    x = inner.x + tangent * (position - inner.position)
    nearest = box.project(x)
    return jnp.where(jnp.isfinite(x), jnp.where(nearest == x, x, (inner.x + nearest) / 2), inner.x)
