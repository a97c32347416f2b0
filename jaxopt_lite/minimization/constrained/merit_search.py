"""A line search on a merit function along the subproblem's step: for SQP and the l1 penalty."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.saddle_point import Shifts, next_damping
from jaxopt_lite.minimization.constrained.descent import ARMIJO
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.method import ConstrainedMethod
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.minimization.constrained.subproblem import (
    QPStep,
    convexify,
    corrected_rows,
    elastic_size,
    solve_elastic,
)
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.tracing.control import select, when

_MIN_LENGTH = 1e-9
_BACKTRACK = (0.1, 0.5)  # the least and largest factors of a failed length
_MAX_STRETCH = 10.0  # of a step that only a shift has limited, in units of the variables


class Search(NamedTuple):
    """A line search in flight.

    Attributes:
        step: The direction.
        weights: The merit function's weight on each row.
        slope: The merit function's derivative along `step`.
        length: The fraction of `step` that the trial takes.
        corrected: Whether the trial is a second-order correction of the full step.
        damping: The least multiple of the metric to add to the Hessian.
    """

    step: QPStep
    weights: Array
    slope: Array
    length: Array
    corrected: Array
    shifts: Shifts
    damping: Array


@dataclass(frozen=True)
class MeritSearch(ConstrainedMethod):
    """A method that backtracks along the elastic step, after one second-order correction."""

    @abstractmethod
    def penalties(self, iterate: Iterate, control: Search) -> Array:
        """Return the penalty of violating each linearised row."""

    @abstractmethod
    def weigh(self, iterate: Iterate, control: Search, step: QPStep, penalties: Array) -> Array:
        """Return the merit function's weights for a new step."""

    def penalty_change(self, iterate: Iterate, control: Search, rows: Array) -> Array:
        """Return what the merit function gains beside the objective if the rows become `rows`."""
        return jnp.sum(
            control.weights * (iterate.excess(rows) - iterate.excess(iterate.point.constraints))
        )

    def penalty_slope(self, iterate: Iterate, control: Search) -> Array:
        """Return a bound on the derivative of that along the step."""
        return self.penalty_change(iterate, control, control.step.rows)

    def dense_size(self, request: Request) -> int:
        """Count the elastic variables too."""
        return elastic_size(request)

    def first_control(self, iterate: Iterate) -> Search:
        """Begin without a direction."""
        step, no = QPStep.blank(iterate), jnp.asarray(False)
        zero = step.shift
        return Search(step, step.y, zero, zero + 1, no, Shifts(zero, zero), zero)

    def accept(self, problem: Constrained, control: Search, trial: Trial) -> tuple[Array, Search]:
        """Apply Armijo's rule to the merit function. Nocedal and Wright (18.28).

        A full step that fails by the curvature of the constraints gets one second-order correction.
        Any other goes back to the minimum of the parabola through the failed trial.
        """
        (origin, point, actual), length, slope = trial.change, control.length, control.slope
        change = actual + self.penalty_change(origin, control, point.constraints)
        accepted = change <= ARMIJO * length * jnp.minimum(slope, 0) + origin.scaling.noise

        curved = control.step.needs_correction(origin, point.constraints)
        correct = (length == 1) & ~control.corrected & curved & trial.finite
        factor = jnp.clip(safe_divide(-length * slope, 2 * (change - length * slope)), *_BACKTRACK)
        factor = jnp.where(control.corrected | jnp.isnan(factor), _BACKTRACK[1], factor)
        retry = control._replace(length=jnp.where(correct, 1, factor * length), corrected=correct)
        damping, no = next_damping(control.damping, control.step.shift, length), jnp.asarray(False)
        success = control._replace(corrected=no, shifts=control.shifts.after(), damping=damping)
        return accepted, select(accepted, success, retry)

    def compute_step(self, iterate: Iterate, model: None, control: Search) -> Step:
        """Solve the quadratic program at a new point or for a correction, and go along its step."""
        new, penalties = iterate.move.accepted, self.penalties(iterate, control)

        def solve() -> QPStep:
            convex = convexify(iterate, penalties, control.damping, control.shifts.earlier)
            rows = corrected_rows(iterate, control.step, control.corrected)
            return solve_elastic(iterate, convex, iterate.live.gradient, rows, penalties)

        unsolved = ~(iterate.errors.worst <= iterate.tol)
        step = when((new | control.corrected) & unsolved, solve, control.step)
        begun = control._replace(step=step, weights=self.weigh(iterate, control, step, penalties))
        stretch = jnp.max(jnp.abs(step.x) / iterate.scaling.unit) / _MAX_STRETCH
        begun = begun._replace(
            slope=jnp.sum(iterate.point.gradient * step.x) + self.penalty_slope(iterate, begun),
            length=1 / jnp.maximum(jnp.where(step.shift > 0, stretch, 1), 1),
            shifts=control.shifts.record(step.shift, control.damping),
        )
        search = lax.stop_gradient(select(new, begun, control))
        search = search._replace(step=select(new, step, control.step))

        x = iterate.problem.request.project(iterate.live.x + search.length * step.x)
        y = iterate.live.y + search.length * (step.y - iterate.live.y)
        lost = (search.length < _MIN_LENGTH) | iterate.is_negligible(search.length * step.x)
        return Step((x, y), search, stuck=lost & ~new)
