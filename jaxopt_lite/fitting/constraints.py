"""Fits under `eq` and `leq`: the cost goes to a constrained method of `minimize`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.registry import METHODS, resolve
from jaxopt_lite.fitting.parameters import call_without_data
from jaxopt_lite.interface.inputs import require_callable
from jaxopt_lite.interface.layout import Layout
from jaxopt_lite.interface.result import Result
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.minimization.request import Request, trace_constraint
from jaxopt_lite.tracing.program import Program, trace


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class ConstrainedFit(Constrained):
    """A constrained problem whose objective is the `relative_cost` of `fit`."""

    fit: Any  # a `CurveFit`, or what acts as one

    @property
    def result_type(self) -> type[Result]:  # type: ignore[override]
        """That of the fit."""
        return self.fit.result_type

    def unravel(self, x: Array) -> Any:
        """Give `x` the structure of the fit's parameters."""
        return self.fit.unravel(x)

    def validate(self) -> Array:
        """Also check the data."""
        return first_status(
            (~self.fit.is_valid(), Status.INVALID_INPUT), (True, super().validate())
        )

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the fit, with the covariance along the active constraints."""
        x, active = solution.point[: self.request.size], solution.extra
        rows = (jax.jacfwd if self.modes[0] else jax.jacrev)(self.constraints)(x)
        found, unit = super().report(solution), self.fit.unit
        held = (active.lower | active.upper) & (self.box.lower < self.box.upper)
        return self.fit.report(Solution(x), jnp.where(active.rows[:, None], rows, 0)) | {
            "at_bound": self.unravel(held),
            "violation": found["violation"],
            "multipliers": jax.tree.map(lambda y: unit * (unit * y), found["multipliers"]),
        }


def solve_constrained(
    fit: Any, eq: Program | None, leq: Program | None, method: Any, **options: Any
) -> Any:
    """Minimise the cost of `fit` where `eq` is 0 and `leq` is 0 or less."""
    objective = trace("model", fit.relative_cost, fit.x0)
    request = Request(
        objective=objective, eq=eq, leq=leq, x0=fit.x0, box=fit.box, layout=fit.layout
    )
    result = solve(ConstrainedFit(**vars(method.formulate(request)), fit=fit), method, **options)
    if result.history is None:
        return result
    costs = fit.unit * (fit.unit * result.history.fun)
    return replace(result, history=result.history._replace(fun=costs))


def constrained_method(method: Any) -> Any:
    """Return the settings for the user's `method`, which has to take constraints."""
    known: dict[str, Any] = METHODS["minimize"]
    suitable = [name for name, kind in known.items() if kind.takes_constraints]
    name = method.lower() if isinstance(method, str) else getattr(method, "name", None)
    if method is not None and name not in suitable:
        raise ValueError(
            f"`method` {name or method!r} takes no `eq` or `leq`: leave it out, or use one of "
            f"{', '.join(map(repr, suitable))}."
        )
    return resolve("minimize", method, "interior-point")


def trace_rows(
    name: str, function: Callable[..., Any] | None, arguments: Layout, start: Any
) -> Program | None:
    """Trace `eq` or `leq` as a function of the flat parameters."""
    if function is None:
        return None
    require_callable(name, function)
    return trace_constraint(name, partial(call_without_data, name, function), (), arguments, start)
