"""What the trust-region SQP methods share: a box around the point, and how its size changes."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.interface.settings import require_positive
from jaxopt_lite.linalg.saddle_point import Shifts
from jaxopt_lite.minimization.constrained.iterate import Change, Iterate
from jaxopt_lite.minimization.constrained.method import ConstrainedMethod
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.minimization.constrained.subproblem import (
    Convex,
    QPStep,
    convexify,
    corrected_rows,
    elastic_penalties,
    elastic_size,
)
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.steps.trust_region import next_radius
from jaxopt_lite.tracing.control import select

_MAX_RADIUS = 1e3  # the units themselves grow with the variables


class Region(NamedTuple):
    """A trust region.

    Attributes:
        radius: How far a step may move each variable, in its units.
        step: The step on trial, or the one that the trial corrects.
        corrected: Whether the trial is a second-order correction.
        acceptance: What the method judges trials with.
    """

    radius: Array
    step: QPStep
    corrected: Array
    shifts: Shifts
    acceptance: Any


@dataclass(frozen=True)
class TrustRegionSQP(ConstrainedMethod):
    """A method that solves the subproblem anew, in a smaller box, when a step fails."""

    radius: float = 1.0

    def __post_init__(self) -> None:
        require_positive(radius=self.radius)

    @abstractmethod
    def first_acceptance(self, iterate: Iterate) -> Any:
        """Return the first `acceptance`."""

    @abstractmethod
    def solve(
        self, iterate: Iterate, convex: Convex, rows: Array, penalties: Array, radius: Array
    ) -> QPStep:
        """Return a step within the region, for rows whose values are `rows`."""

    @abstractmethod
    def review(self, iterate: Iterate, control: Region, step: QPStep) -> tuple[Any, Array]:
        """Return the `acceptance` for the next `step`, and whether to restore feasibility."""

    @abstractmethod
    def is_acceptable(self, control: Region, change: Change) -> Array:
        """Say whether to move to a trial point."""

    def dense_size(self, request: Request) -> int:
        """Count the elastic variables too."""
        return elastic_size(request)

    def first_control(self, iterate: Iterate) -> Region:
        """Begin with the radius of the settings."""
        step = QPStep.blank(iterate)
        shifts = Shifts(step.shift, step.shift)
        return Region(
            step.shift + self.radius,
            step,
            jnp.asarray(False),
            shifts,
            self.first_acceptance(iterate),
        )

    def accept(self, problem: Constrained, control: Region, trial: Trial) -> tuple[Array, Region]:
        """Resize the region, unless the step fails by the rows' curvature and gets a correction."""
        (origin, point, _), accepted = trial.change, self.is_acceptable(control, trial.change)
        curved = control.step.needs_correction(origin, point.constraints)
        correct = ~accepted & ~control.corrected & curved & trial.finite
        length = jnp.max(jnp.abs(control.step.x) / origin.scaling.unit)
        radius = next_radius(control.radius, length, jnp.where(accepted & trial.finite, 1, -1))
        radius = jnp.where(correct, control.radius, jnp.minimum(radius, _MAX_RADIUS))
        return accepted, control._replace(radius=radius, corrected=correct)

    def compute_step(self, iterate: Iterate, model: None, control: Region) -> Step:
        """Solve the subproblem in the region."""
        radius, correct = control.radius, control.corrected
        shifts = control.shifts.after(iterate.move.accepted)
        penalties = elastic_penalties(iterate)
        convex = convexify(iterate, penalties, jnp.zeros_like(radius), shifts.earlier)
        rows = corrected_rows(iterate, control.step, correct)
        step = self.solve(iterate, convex, rows, penalties, radius)
        judged = select(correct, control.step, step)
        acceptance, infeasible = self.review(iterate, control, lax.stop_gradient(judged))
        region = Region(radius, judged, correct, shifts._replace(needed=step.shift), acceptance)
        x = iterate.problem.request.project(iterate.live.x + step.x)
        infeasible &= iterate.errors.feasibility > iterate.tol
        collapsed = radius < jnp.finfo(radius.dtype).eps
        return Step((x, step.y), lax.stop_gradient(region), stuck=infeasible | collapsed)
