"""A line search on a merit function along the subproblem's step: for SQP and the l1 penalty."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.saddle_point import Shifts, next_damping
from jaxopt_lite.minimization.constrained.descent import ARMIJO
from jaxopt_lite.minimization.constrained.iteration import Attempt, ConstrainedMethod, Proposal
from jaxopt_lite.minimization.constrained.model import Model
from jaxopt_lite.minimization.constrained.position import Position
from jaxopt_lite.minimization.constrained.subproblem import (
    Step,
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

# After so many steps in a row that each leave this share of the violation, restoration takes over.
_MAX_FUTILE, _FUTILE = 8, 0.99


class Search(NamedTuple):
    """A line search in flight.

    Attributes:
        step: The direction.
        weights: The merit function's weight on each row.
        slope: The merit function's derivative along `step`.
        length: The share of `step` that the trial takes.
        corrected: Whether the trial is a second-order correction of the full step.
        damping: The least multiple of the metric to add to the Hessian.
        futile: The steps in a row that barely lowered the violation.
        infeasibility: That of the position.
    """

    step: Step
    weights: Array
    slope: Array
    length: Array
    corrected: Array
    shifts: Shifts
    damping: Array
    futile: Array
    infeasibility: Array


@dataclass(frozen=True)
class MeritSearch(ConstrainedMethod):
    """A method that backtracks along the elastic step, after one second-order correction."""

    @abstractmethod
    def prices(self, here: Position, own: Search, last: Attempt) -> Array:
        """Return the price of violating each linearised row."""

    @abstractmethod
    def weigh(self, here: Position, own: Search, step: Step, prices: Array) -> Array:
        """Return the merit function's weights for a new step."""

    def penalty_change(self, here: Position, own: Search, rows: Array) -> Array:
        """Return what the merit function gains beside the objective if the rows become `rows`."""
        return jnp.sum(own.weights * (here.excess(rows) - here.excess(here.model.constraints)))

    def penalty_slope(self, here: Position, own: Search) -> Array:
        """Return a bound on the derivative of that along the step."""
        return self.penalty_change(here, own, own.step.rows)

    def dense_size(self, request: Request) -> int:
        """Count the elastic variables too."""
        return elastic_size(request)

    def start(self, here: Position) -> Search:
        """Begin without a direction."""
        step, no = Step.blank(here), jnp.asarray(False)
        zero, count = step.shift, no.astype(jnp.int32)
        return Search(step, step.y, zero, zero + 1, no, Shifts(zero, zero), zero, count, zero)

    def accepts(self, here: Position, own: Search, trial: Model, rise: Array) -> Array:
        """Apply Armijo's rule to the merit function."""
        change = rise + self.penalty_change(here, own, trial.constraints)
        return change <= ARMIJO * own.length * jnp.minimum(own.slope, 0) + here.scales.noise

    def propose(self, here: Position, own: Search, last: Attempt) -> tuple[Search, Proposal]:
        """Solve the subproblem at a new point or for a correction, or else shorten the step."""
        new, rows = last.accepted, last.trial.constraints
        own = select(new & ~last.fresh, _moved(here, own), own)
        curved = here.infeasibility(rows) > 2 * here.infeasibility(own.step.rows)
        correct = ~new & (own.length == 1) & ~own.corrected & curved & jnp.isfinite(last.rise)
        prices = self.prices(here, own, last)

        def solve() -> Step:
            convex = convexify(here, prices, own.damping, own.shifts.earlier)
            constraints = corrected_rows(here, rows, own.step, correct)
            return solve_elastic(here, convex, here.live.gradient, constraints, prices)

        step = when(new | correct, solve, own.step)
        begun = own._replace(step=step, weights=self.weigh(here, own, step, prices))
        stretch = jnp.max(jnp.abs(step.x) / here.scales.unit) / _MAX_STRETCH
        begun = begun._replace(
            slope=jnp.sum(here.model.gradient * step.x) + self.penalty_slope(here, begun),
            length=1 / jnp.maximum(jnp.where(step.shift > 0, stretch, 1), 1),
            shifts=own.shifts._replace(needed=jnp.where(step.shift > own.damping, step.shift, 0)),
            infeasibility=here.infeasibility(here.model.constraints),
        )
        # The minimum of the parabola through the failed trial.
        excess = last.rise + self.penalty_change(here, own, rows) - own.length * own.slope
        factor = jnp.clip(safe_divide(-own.length * own.slope, 2 * excess), *_BACKTRACK)
        factor = jnp.where(own.corrected | jnp.isnan(factor), _BACKTRACK[1], factor)
        shortened = own._replace(length=jnp.where(correct, 1, factor * own.length))
        own = lax.stop_gradient(select(new, begun, shortened))._replace(
            step=select(new, step, own.step), corrected=correct
        )
        x = here.problem.request.project(here.live.x + own.length * step.x)
        y = here.live.y + own.length * (step.y - here.live.y)
        futile = (own.futile >= _MAX_FUTILE) & (last.errors.feasibility > last.tol)
        lost = ~new & ((own.length < _MIN_LENGTH) | here.is_negligible(own.length * step.x))
        return own, Proposal(x, y, futile | lost)


def _moved(here: Position, own: Search) -> Search:
    """Draw the lessons of the step just taken."""
    expected = (1 - own.length) * own.infeasibility + own.length * here.infeasibility(own.step.rows)
    return own._replace(
        shifts=own.shifts.after(jnp.asarray(True), own.length < 1),
        damping=next_damping(own.damping, own.step.shift, own.length),
        futile=jnp.where(expected > _FUTILE * own.infeasibility, own.futile + 1, 0),
    )
