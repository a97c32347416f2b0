"""The iterate of a fit: how a trial compares with it, its scaling, and steps from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.step import Move
from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.fitting.linear_model import LinearModel
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.steps.bounds import Bounded, step_within_bounds
from jaxopt_lite.steps.scaling import column_scale, typical_size
from jaxopt_lite.steps.trust_region import gain_ratio

# Below this gain ratio, a step has met curvature that the linear model lacks.
_FAITHFUL = 0.75

# A step that promises over `LONG` of the cost is refused if a column of `J / |r|` falls below
# `_COLLAPSE` of its norm: from a plateau, as of a huge decay rate, no step returns.
LONG, _COLLAPSE = 1e-2, 1e-3

# Crossing the whole box costs at least as much as changing the residuals by this many norms.
_BOX_COST = 10


class Change(NamedTuple):
    """A trial beside its `origin`. The `predicted` reduction is a fraction of `|r|^2 / 2`."""

    origin: LinearModel
    predicted: Array
    ratio: Array


def compare(origin: LinearModel, trial: LinearModel, finite: Array, predicted: Array) -> Change:
    """Return the gain ratio of a step.

    Where the cost cannot tell it from the trapezoidal rule `-(g + g_trial)'s / 2`, that is the
    reduction. So a fit goes on to the accuracy of the gradient, which has twice as many digits.
    """
    s, shrinkage = trial.x - origin.x, safe_divide(trial.norm, origin.norm)
    slopes = (jnp.sum(end.cosines * end.to_normalised(s)) for end in (origin, trial))
    by_slopes, by_values = -next(slopes) - next(slopes) * shrinkage**2, origin.reduction(trial)
    actual = jnp.where(jnp.abs(by_values - by_slopes) <= origin.cost_noise, by_slopes, by_values)
    noise = origin.rounding * (origin.rounding + lax.stop_gradient(jnp.abs(predicted)) ** 0.5)
    collapsed = jnp.any(trial.columns < _COLLAPSE * shrinkage * origin.columns)
    usable = finite & ~(collapsed & (predicted > LONG))
    return Change(origin, predicted, jnp.where(usable, gain_ratio(actual, predicted, noise), -1))


def next_scale(
    problem: LeastSquares, scale: Array, point: LinearModel, move: Move, provisional: Array | bool
) -> Array:
    """Return `D`, which is at least the norms of the Jacobian's columns.

    A `provisional` trial is only the base of the next.
    """
    origin, predicted, ratio = move.trial.change
    # A variable that overshot its minimum has curvature that the Jacobian does not show.
    # Doubling its scale holds it back without damping all the others.
    overshot = (origin.cosines * move.trial.point.cosines < 0) & ~(move.trial.imposed | provisional)
    overshot &= (ratio < _FAITHFUL) & (predicted < LONG)
    scale = column_scale(
        jnp.where(overshot, 2, 1) * scale, point.columns, move.accepted & ~overshot, move.restart
    )
    # After a stall, a vanished column must not make a leap look like a small step.
    least = safe_divide(
        point.norm, typical_size(jnp.maximum(abs(point.x), abs(problem.start)), problem.start)
    )
    scale = jnp.maximum(scale, lax.stop_gradient(jnp.where(move.restarts > 0, least, 0)))
    if problem.box is None:
        return scale
    width = problem.box.upper - problem.box.lower
    return jnp.maximum(scale, safe_divide(_BOX_COST * point.norm, width))


class Iterate(NamedTuple):
    """Where a step starts from. Steps are in the normalised units of `point`.

    Attributes:
        scaling: `D`, in the user's units.
        free: The variables that no bound holds back; `None` without bounds.
        tested: Those of them that the termination test looks at.
        offset: `|Q'r| / |r|` in these.
    """

    problem: LeastSquares
    point: LinearModel
    scaling: Array
    free: Array | None
    tested: Array | None
    offset: Array
    move: Move

    @property
    def metric(self) -> Array:
        """`D` in normalised units."""
        return jnp.minimum(safe_divide(self.scaling, self.point.columns, 1), self._infinity)

    @property
    def _infinity(self) -> float:
        """The largest metric. Its square, times a damping, is still in range."""
        return float(jnp.finfo(self.scaling.dtype).max) ** 0.25

    @property
    def _frozen(self) -> Array:
        """The variables that even the largest metric cannot keep from leaping, after a stall."""
        return (self.move.restarts > 0) & (self.metric >= self._infinity)

    def solve(self, diagonal: Array, length: Array | float = 1.0) -> Array:
        """Return `length s`, where `s` in the box minimises `|r + J s|^2 + |diagonal s|^2`."""
        problem, point = self.problem, self.point
        diagonal = jnp.where(self._frozen, jnp.maximum(diagonal, self._infinity), diagonal)
        if self.free is None or problem.box is None:
            return length * point.solve(problem, diagonal, None)

        def solve(free: Array, held: Array) -> Array:
            given = point.to_normalised(held) / length
            return point.to_step(length * point.solve(problem, diagonal, free, given))

        stay = Bounded(point.x, jnp.full_like(point.norm, -jnp.inf))
        x = step_within_bounds(problem.box, point.x, self.free, solve, self.predict, stay).x
        # Overshooting a bound keeps rounding from leaving a variable just short of it.
        on_bound = (x == problem.box.lower) | (x == problem.box.upper)
        return point.to_normalised(x - point.x) * jnp.where(on_bound, 1 + 8 * precision(x), 1)

    def predict(self, x: Array) -> Array:
        """Return the reduction that the linear model expects at `x`."""
        return self.point.predicted(self.problem, self.point.to_normalised(x - self.point.x))

    def arrive(self, s: Array) -> Bounded:
        """Return the point in the box that a step leads to, and the reduction to expect there."""
        x = self.problem.project(self.point.x + self.point.to_step(s))
        x = jnp.where(jnp.isfinite(x) & ~self._frozen, x, self.point.x)
        return Bounded(x, self.predict(x))
