"""Trust-region SQP with a filter."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.minimization.constrained.filter import Comparison, Filter
from jaxopt_lite.minimization.constrained.iterate import Change, Iterate
from jaxopt_lite.minimization.constrained.point import Point
from jaxopt_lite.minimization.constrained.subproblem import Convex, QPStep, solve_elastic
from jaxopt_lite.minimization.constrained.trust_region import Region, TrustRegionSQP
from jaxopt_lite.tracing.control import select

# A subproblem is incompatible if its step leaves more than this fraction of the violation.
_INCOMPATIBLE = 0.5


class Acceptance(NamedTuple):
    """The filter, with the infeasibility that the step on trial left and the change it expects."""

    filter: Filter
    before: Array
    predicted: Array

    def view(self, iterate: Iterate, trial: Point, actual: Array) -> Comparison:
        """Describe the step for the filter."""
        unit, after = iterate.scaling.objective, iterate.infeasibility(trial.constraints)
        full, noise = jnp.ones_like(unit), iterate.scaling.noise / unit
        return Comparison(self.before, after, actual / unit, self.predicted / unit, full, noise)


@register("minimize")
@dataclass(frozen=True)
class FilterSQP(TrustRegionSQP):
    """SQP in a trust region, with a filter in place of a merit function: `"filter-sqp"`.

    A step is kept if no earlier point was better in both the objective and the violation. Where
    the linearised constraints cannot be met within the region, feasibility is restored first. With
    no penalty to hold it back it takes long steps: pick it where `"sqp"` creeps along a curved
    constraint.

    Attributes:
        radius: The first limit on a step, as a fraction of each variable's typical size.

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

    def first_acceptance(self, iterate: Iterate) -> Acceptance:
        """Begin with an empty filter."""
        before = iterate.infeasibility(iterate.point.constraints)
        return Acceptance(Filter.start(before), before, jnp.zeros_like(before))

    def solve(
        self, iterate: Iterate, convex: Convex, rows: Array, penalties: Array, radius: Array
    ) -> QPStep:
        """Solve the subproblem in the region."""
        return solve_elastic(iterate, convex, iterate.live.gradient, rows, penalties, radius)

    def review(self, iterate: Iterate, control: Region, step: QPStep) -> tuple[Acceptance, Array]:
        """Enter the point that was left in the filter, and check that the step is compatible."""
        trial, old = (control.acceptance.view(*iterate.last), control.acceptance.filter)
        moved = iterate.move.moved
        filter_ = select(moved, old.after(trial, iterate.last.origin.scaling.objective), old)
        before = iterate.infeasibility(iterate.point.constraints)
        incompatible = iterate.infeasibility(step.rows) > _INCOMPATIBLE * before
        return Acceptance(filter_, before, step.change(iterate)), incompatible

    def is_acceptable(self, control: Region, change: Change) -> Array:
        """Ask the filter."""
        iterate, trial, actual = change
        return control.acceptance.filter.accepts(
            control.acceptance.view(iterate, trial, actual), iterate.scaling.objective
        )
