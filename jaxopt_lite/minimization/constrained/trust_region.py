"""What the trust-region SQP methods share: a box around the point, and how its size changes."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.interface.settings import require_positive
from jaxopt_lite.linalg.saddle_point import Shifts
from jaxopt_lite.minimization.constrained.iteration import Attempt, ConstrainedMethod, Proposal
from jaxopt_lite.minimization.constrained.position import Position
from jaxopt_lite.minimization.constrained.subproblem import (
    Convex,
    Step,
    convexify,
    corrected_rows,
    elastic_prices,
    elastic_size,
)
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.tracing.control import select

_SHRINK, _GROW = 0.25, 2.0
_MAX_RADIUS = 1e3  # the units themselves grow with the variables


class Region(NamedTuple):
    """A trust region.

    Attributes:
        radius: How far a step may move each variable, in its units.
        step: The step on trial, or the one that the trial corrects.
        corrected: Whether the trial is a second-order correction.
        judge: What the method judges trials with.
    """

    radius: Array
    step: Step
    corrected: Array
    shifts: Shifts
    judge: Any


@dataclass(frozen=True)
class TrustRegionSQP(ConstrainedMethod):
    """A method that solves the subproblem anew, in a smaller box, when a step fails."""

    radius: float = 1.0

    def __post_init__(self) -> None:
        require_positive(radius=self.radius)

    @abstractmethod
    def first_judge(self, here: Position) -> Any:
        """Return the first `judge`."""

    @abstractmethod
    def solve(
        self, here: Position, convex: Convex, rows: Array, prices: Array, radius: Array
    ) -> Step:
        """Return a step within the region, for rows whose values are `rows`."""

    @abstractmethod
    def review(self, here: Position, own: Region, last: Attempt, step: Step) -> tuple[Any, Array]:
        """Return the `judge` for `step`, which follows `own.step`, and whether to restore."""

    def dense_size(self, request: Request) -> int:
        """Count the elastic variables too."""
        return elastic_size(request)

    def start(self, here: Position) -> Region:
        """Begin with the radius of the settings."""
        step = Step.blank(here)
        shifts = Shifts(step.shift, step.shift)
        return Region(
            step.shift + self.radius, step, jnp.asarray(False), shifts, self.first_judge(here)
        )

    def propose(self, here: Position, own: Region, last: Attempt) -> tuple[Region, Proposal]:
        """Resize the region, and solve the subproblem in it."""
        rows = last.trial.constraints
        curved = here.infeasibility(rows) > 2 * here.infeasibility(own.step.rows)
        correct = ~last.accepted & ~own.corrected & curved & jnp.isfinite(last.rise)
        stretch = jnp.max(jnp.abs(lax.stop_gradient(own.step.x)) / here.scales.unit)
        grown = jnp.minimum(jnp.maximum(own.radius, _GROW * stretch), _MAX_RADIUS)
        shrunk = jnp.where(correct, own.radius, _SHRINK * jnp.minimum(own.radius, stretch))
        radius = jnp.where(last.accepted, grown, shrunk)

        shifts = own.shifts.after(last.accepted, jnp.asarray(False))
        prices = elastic_prices(here)
        convex = convexify(here, prices, jnp.zeros_like(radius), shifts.earlier)
        rows = corrected_rows(here, rows, own.step, correct)
        step = self.solve(here, convex, rows, prices, radius)
        judged = select(correct, own.step, step)
        judge, infeasible = self.review(here, own, last, lax.stop_gradient(judged))
        region = Region(radius, judged, correct, shifts._replace(needed=step.shift), judge)
        x = here.problem.request.project(here.live.x + step.x)
        infeasible &= last.errors.feasibility > last.tol
        collapsed = radius < jnp.finfo(radius.dtype).eps
        return lax.stop_gradient(region), Proposal(x, step.y, infeasible | collapsed)
