"""Trust-region SQP with a filter."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.minimization.constrained.filter import Filter, Trial
from jaxopt_lite.minimization.constrained.iteration import Attempt
from jaxopt_lite.minimization.constrained.model import Model
from jaxopt_lite.minimization.constrained.position import Position
from jaxopt_lite.minimization.constrained.subproblem import Convex, Step, solve_elastic
from jaxopt_lite.minimization.constrained.trust_region import Region, TrustRegionSQP
from jaxopt_lite.tracing.control import select

# A subproblem is incompatible if its step leaves more than this share of the violation.
_INCOMPATIBLE = 0.5


class Referee(NamedTuple):
    """The filter, with the infeasibility that the step on trial left and the change it expects."""

    filter: Filter
    before: Array
    predicted: Array

    def view(self, here: Position, trial: Model, rise: Array) -> Trial:
        """Describe the step for the filter."""
        unit, after = here.scales.objective, here.infeasibility(trial.constraints)
        full, noise = jnp.ones_like(unit), here.scales.noise / unit
        return Trial(self.before, after, rise / unit, self.predicted / unit, full, noise)


@register("minimize")
@dataclass(frozen=True)
class FilterSQP(TrustRegionSQP):
    """SQP in a trust region, with a filter in place of a merit function: `"filter-sqp"`.

    A step is kept if no earlier point was better in both the objective and the violation. Where
    the linearised constraints cannot be met within the region, feasibility is restored first. With
    no penalty to hold it back it takes long steps: pick it where `"sqp"` creeps along a curved
    constraint.

    Attributes:
        radius: The first limit on a step, as a share of each variable's typical size.

    Examples:
        >>> import jaxopt_lite as jl
        >>> circle = lambda x: x @ x - 2
        >>> result = jl.minimize(lambda x: x.sum(), [3.0, 0.0], eq=circle, method="filter-sqp")
        >>> print(f"{result.fun:.3f}")
        -2.000

    References:
        R. Fletcher and S. Leyffer, Nonlinear programming without a penalty function,
        Math. Program. 91, 2002.
    """

    name: ClassVar[str] = "filter-sqp"

    radius: float = 4.0

    def first_judge(self, here: Position) -> Referee:
        """Begin with an empty filter."""
        before = here.infeasibility(here.model.constraints)
        return Referee(Filter.start(before), before, jnp.zeros_like(before))

    def solve(
        self, here: Position, convex: Convex, rows: Array, prices: Array, radius: Array
    ) -> Step:
        """Solve the subproblem in the region."""
        return solve_elastic(here, convex, here.live.gradient, rows, prices, radius)

    def review(
        self, here: Position, own: Region, last: Attempt, step: Step
    ) -> tuple[Referee, Array]:
        """Enter the point that was left in the filter, and check that the step is compatible."""
        trial, old = own.judge.view(last.origin, last.trial, last.rise), own.judge.filter
        moved = last.accepted & ~last.fresh
        filter_ = select(moved, old.after(trial, last.origin.scales.objective), old)
        before = here.infeasibility(here.model.constraints)
        incompatible = here.infeasibility(step.rows) > _INCOMPATIBLE * before
        return Referee(filter_, before, step.change(here)), incompatible

    def accepts(self, here: Position, own: Region, trial: Model, rise: Array) -> Array:
        """Ask the filter."""
        return own.judge.filter.accepts(own.judge.view(here, trial, rise), here.scales.objective)
