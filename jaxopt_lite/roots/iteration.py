"""The iteration of all Newton-like methods. They differ in their linear model and its solve."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.roots.method import RootMethod
from jaxopt_lite.roots.problem import Equations
from jaxopt_lite.roots.rounding import scatter
from jaxopt_lite.roots.stopping import (
    ROUNDINGS,
    examine,
    has_underflowed,
    is_explained,
    relative,
    vanishing,
)
from jaxopt_lite.tracing.control import all_finite, select, when

MIN_GAIN = 1e-4
"""A step is kept if the squared residuals fell by this share of the prediction."""

NO_GAIN = -2.0
"""The gain of a trial point that is not finite. All others lie within [-1, 2]."""

# A search that is stuck may be so by its old scaling, or on a singular point. It starts afresh
# this often, in the second case from this relative distance.
_RESTARTS = 2
_NUDGE = 1e-2

# A step that leaves less than this share of the residuals shows quadratic convergence. Toward a
# multiple root, or a near miss such as `x**2 + 1e-9`, a quarter or more is left.
_CONTRACTION = 0.1

# From a point with hardly any slope, a step leaps far, and the residuals may fall there by luck.
# The slope at its end gives it away: over the step it comes to many times the residuals, as on a
# distant wave, or to next to none of their change, as on a plateau from which no step returns.
_STEEP = 100
_FLAT = 1e-3


class Point(NamedTuple):
    """A point with the function's values, and its Jacobian if the method forms one at each."""

    x: Array
    values: Array
    jacobian: Array | None = None


class Move(NamedTuple):
    """What became of a trial point.

    Attributes:
        before: The point that it was tried from.
        after: The point to go on from.
        accepted: Whether that is the trial point.
        gain: The share of the predicted decrease that it realised.
        afresh: Whether to forget the scaling and the limit on the step.
    """

    before: Point
    after: Point
    accepted: Array
    gain: Array
    afresh: Array


class Plan(NamedTuple):
    """A method's next move.

    Attributes:
        trial: The point to evaluate next.
        predicted: The share of the squared merit that the model expects it to remove.
        correction: The full Newton step, which estimates the error.
        exact: Whether the model has the Jacobian of the present point.
        finite: Whether that Jacobian is finite.
        memory: The method's own state.
    """

    trial: Array
    predicted: Array
    correction: Array
    exact: Array
    finite: Array
    memory: Any


class State(NamedTuple):
    """A search for a root in flight.

    Attributes:
        progress: What the driver reads, at `point`.
        point: The present point.
        plan: The next move.
        best: The point with the least residual norm so far, and that norm.
        peak: The largest size of each variable since it was last tried at zero.
        forced: Whether the trial is a start, to be accepted whatever its residuals.
        restarts: How often the search has started afresh.
    """

    progress: Progress
    point: Point
    plan: Plan
    best: tuple[Array, Array]
    peak: Array
    forced: Array
    restarts: Array


@dataclass(frozen=True)
class NewtonLike(RootMethod):
    """A method that solves a linear model of the equations, and checks the gain."""

    steps_per_iteration: ClassVar[int] = 4

    @abstractmethod
    def first_memory(self, x: Array) -> Any:
        """Return the method's own state before any evaluation."""

    @abstractmethod
    def merit(self, problem: Equations, memory: Any, point: Point) -> Array:
        """Return the norm that a step must lower."""

    @abstractmethod
    def plan(self, problem: Equations, last: Plan, move: Move) -> Plan:
        """Update the model and the limit on the step, and propose the next trial."""

    @property
    def differentiates_trials(self) -> bool:
        """Whether every trial point is evaluated with its Jacobian."""
        return False

    def weighted(self, memory: Any, values: Array) -> Array:
        """Return the function's values, or changes of them, in the units of the merit."""
        return values

    def accepts(self, improved: Array) -> Array:
        """Say whether to move to a finite trial point."""
        return improved

    def init(self, problem: Equations) -> State:
        """Make the start the first trial point."""
        x = problem.x0 if problem.box is None else problem.box.move_inside(problem.x0)
        progress, zeros, yes = Progress.start(x), jnp.zeros_like(x), jnp.array(True)
        jacobian = jnp.outer(zeros, zeros) if self.differentiates_trials else None
        plan = Plan(x, jnp.ones((), x.dtype), zeros, yes, yes, self.first_memory(x))
        point = Point(x, zeros, jacobian)
        return State(progress, point, plan, (x, progress.value), zeros, yes, progress.nit)

    def step(self, problem: Equations, state: State, tol: Array) -> State:
        """Evaluate the trial point, keep it if the residuals fell, and plan the next."""
        before, last, first = state.point, state.plan, state.progress.nfev == 0
        rounding = ROUNDINGS * jnp.finfo(tol.dtype).eps
        trial, usable, slopes = self._evaluate(problem, before, last.trial)
        new, old = (self.merit(problem, last.memory, point) for point in (trial, before))
        left = lax.stop_gradient(safe_divide(new, old, 1))
        fall = 1 - left**2
        improved = usable & (fall > jnp.maximum(MIN_GAIN * last.predicted, rounding / 4))
        gain = jnp.clip(fall / jnp.maximum(last.predicted, rounding / 4), -1, 2)
        lucky = improved & self._is_lucky(last.memory, before, trial, slopes, left)
        improved, gain = improved & ~lucky, jnp.where(lucky, -1, gain)
        accepted = usable & (state.forced | self.accepts(improved))
        point = select(accepted, trial, before)

        failed = ~improved & ~(state.forced & usable)
        futile = usable & (jnp.maximum(jnp.abs(last.predicted), jnp.abs(fall)) <= rounding)
        stuck = (
            failed & last.exact & (futile | (relative(last.trial - before.x, before.x) <= rounding))
        )
        afresh = (state.forced & usable) | stuck
        move = Move(before, point, accepted, jnp.where(usable, gain, NO_GAIN), afresh)
        plan = self.plan(problem, last, move)

        residuals = problem.residuals(point.x, point.values)
        error = relative(plan.correction, point.x)
        converged = jnp.all(residuals == 0)
        if point.jacobian is not None:
            quadratic = improved & (left < _CONTRACTION) & (error <= tol)
            converged |= quadratic & is_explained(residuals, point.jacobian, point.x, tol)

        # Anything less plain than quadratic convergence gets a closer look.
        peak = jnp.maximum(state.peak, jnp.abs(point.x))
        zeroed = vanishing(point.x, plan.correction, peak, tol, stuck)
        settled = relative(jnp.where(zeroed, 0, plan.correction), point.x) <= tol
        wanted = ~converged & (settled | stuck | (failed & last.exact))
        candidate = problem.project(jnp.where(zeroed, 0, point.x))
        verdict = examine(problem, candidate, jnp.where(settled | stuck, tol, 0), wanted, stuck)

        misfit = stable_norm(residuals)
        x = point.x + lax.stop_gradient(jnp.where(verdict.converged, verdict.x - point.x, 0))
        status = first_status(
            (first & ~(usable & (converged | plan.finite)), Status.NONFINITE),
            (converged | verdict.converged, Status.CONVERGED),
            (stuck & (state.restarts >= _RESTARTS) & ~zeroed.any(), Status.STALLED),
        )
        progress = Progress(
            problem.project(x),
            jnp.where(verdict.converged, verdict.misfit, misfit),
            jnp.where(verdict.converged, verdict.optimality, _error(error, converged, plan)),
            status,
            state.progress.nit + (accepted & ~first),
            state.progress.nfev + 1,
        )
        # New weights always promise something, even where every step stays on a singular set.
        singular = stuck & (~(plan.predicted > rounding) | (state.restarts == _RESTARTS - 1))
        target = jnp.where(singular, _nudged(point.x, state.restarts), plan.trial)
        return State(
            progress,
            point,
            plan._replace(trial=problem.project(jnp.where(jnp.isfinite(target), target, point.x))),
            select(misfit <= state.best[1], (point.x, misfit), state.best),
            jnp.where(wanted & zeroed, 0, peak),
            singular,
            state.restarts + stuck,
        )

    def solution(self, problem: Equations, state: State) -> Solution:
        """Return the root, or else the point with the least residual norm."""
        found = state.progress.status == Status.CONVERGED.value
        return Solution(jnp.where(found, state.progress.x, state.best[0]))

    def _evaluate(self, problem: Equations, before: Point, x: Array) -> tuple[Point, Array, Array]:
        """Return the point at `x` if it is usable, or else `before`; which it is; and its slopes.

        The slopes are per length of the step. A method without a Jacobian at each point pays for
        them only after a suspect step, and otherwise takes the secant's.
        """
        step = lax.stop_gradient(x - before.x)
        if self.differentiates_trials:
            values, jacobian = problem.jacobian(problem.values, x)
            residuals = problem.residuals(x, values)
            # An equation that a bound excuses needs no slope, and `sqrt(x)` has none at 0.
            smooth = jnp.all(jnp.isfinite(jacobian) | (residuals != values)[:, None])
            smooth |= jnp.all(residuals == 0)
            steepness = jnp.abs(jacobian) @ jnp.abs(step)
            jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
            point, slopes = Point(x, values, jacobian), jacobian @ step
        else:
            point, smooth = Point(x, problem.values(x)), jnp.array(True)
            held, at, secant = lax.stop_gradient((problem, x, point.values - before.values))
            suspect = has_underflowed(before.values, point.values, jnp.zeros_like(x))
            suspect |= jnp.any(before.values != 0) & (relative(step, before.x) >= 1)
            slopes = steepness = when(suspect, lambda: held.product(held.values, at)(step), secant)
        usable = all_finite(point.values) & smooth
        usable &= ~has_underflowed(before.values, point.values, steepness)
        # The selection keeps NaN out of unrolled derivatives.
        return select(usable, point, before), usable, slopes

    def _is_lucky(
        self, memory: Any, before: Point, trial: Point, slopes: Array, left: Array
    ) -> Array:
        """Say whether the slopes at the end of a step disown the fall of the residuals over it."""
        slope, start, change = (
            stable_norm(lax.stop_gradient(self.weighted(memory, values)))
            for values in (slopes, before.values, trial.values - before.values)
        )
        steep = (slope > _STEEP * jnp.maximum(start, change)) & (left > 0)
        return steep | ((slope < _FLAT * change) & (left >= _CONTRACTION))


def _error(error: Array, converged: Array, plan: Plan) -> Array:
    """Return the relative error; at least 1 where a singular model has no correction to offer."""
    return jnp.where(converged | jnp.any(plan.correction != 0), error, 1)


def _nudged(x: Array, restarts: Array) -> Array:
    """Step off a singular point: upward first, and never alike in two variables."""
    shares = jnp.abs(scatter(x.shape, jnp.uint32(0), 0, x.dtype)) * jnp.where(restarts, -1, 1)
    return x + _NUDGE * shares * jnp.where(x == 0, 1, jnp.abs(x))
