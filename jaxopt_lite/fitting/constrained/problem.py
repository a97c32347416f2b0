"""A fit under constraints: its report, and the KKT conditions behind its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.fitting.parameters import call_without_data
from jaxopt_lite.interface.inputs import require_callable
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.interface.result import Result
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.minimization.request import Request, trace_constraint
from jaxopt_lite.tracing.program import Program, programs_in
from jaxopt_lite.tracing.rounding import rounding_error


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class ConstrainedFit(Constrained):
    """A constrained problem whose objective is the `relative_cost` of `fit`.

    That is a `LeastSquares` whose `report` also takes the normals of the active constraints.
    """

    fit: Any

    @classmethod
    def of(cls, fit: Any, eq: Program | None, leq: Program | None) -> "ConstrainedFit":
        """Pose `fit` where `eq` is 0, and `leq` is 0 or less."""
        # The model stands in for the objective: it has the same modes of differentiation.
        request = Request(
            objective=fit.function, eq=eq, leq=leq, x0=fit.x0, box=fit.box, layout=fit.layout
        )
        return cls(request=request, fit=fit)

    @property
    def result_type(self) -> type[Result]:  # type: ignore[override]
        """That of the fit."""
        return self.fit.result_type

    @property
    def is_small(self) -> bool:
        """A step holds the loop of a fit."""
        return False

    def unravel(self, x: Array) -> Any:
        """Give `x` the structure of the fit's parameters."""
        return self.fit.unravel(x)

    def validate(self) -> Array:
        """Check the start, the bounds and the data."""
        return self.fit.validate()

    def values(self, x: Array) -> tuple[Array, Array]:
        """Return the relative cost, and the constraints."""
        return self.fit.relative_cost(x), self.constraints(x)

    def normals(self, x: Array) -> Array:
        """Return the gradient of each constraint, as a row."""
        forward, reverse = self.modes
        by_rows = reverse and (self.rows < x.size or not forward)
        return (jax.jacrev if by_rows else jax.jacfwd)(self.constraints)(x)

    def constraint_errors(self, x: Array) -> Array:
        """Bound the rounding error of each constraint."""
        spacing, programs = precision(x) / 2 * jnp.abs(x), (self.request.eq, self.request.leq)
        errors = ravel([rounding_error(p, x, spacing) for p in programs_in(programs)], x.dtype)
        return jnp.pad(errors, (0, self.rows - len(errors)))

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the fit, with the covariance along the active constraints."""
        x, found = solution.point[: self.request.size], self.constraint_fields(solution)
        unit = self.fit.unit
        normals = jnp.where(solution.extra.rows[:, None], self.normals(x), 0)
        return self.fit.report(Solution(x), normals) | {
            "violation": found["violation"],
            "multipliers": jax.tree.map(lambda y: unit * (unit * y), found["multipliers"]),
        }


def trace_rows(
    name: str, function: Callable[..., Any] | None, arguments: Layout, start: Any
) -> Program | None:
    """Trace `eq` or `leq` as a function of the flat parameters."""
    if function is None:
        return None
    require_callable(name, function)
    return trace_constraint(name, partial(call_without_data, name, function), (), arguments, start)
