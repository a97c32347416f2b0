"""A global fit under `eq` or `leq`, as one dense problem in all its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.fitting.constraints import solve_constrained
from jaxopt_lite.fitting.global_analysis.curves import Curves
from jaxopt_lite.fitting.global_analysis.report import report
from jaxopt_lite.fitting.global_analysis.results import GlobalFitResult
from jaxopt_lite.fitting.parameters import call_without_data
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.inputs import as_arrays, require_callable
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.interface.result import Result
from jaxopt_lite.interface.status import Status
from jaxopt_lite.minimization.constrained.method import MAX_VARIABLES
from jaxopt_lite.minimization.request import trace_constraint
from jaxopt_lite.tracing.program import Program


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class WholeFit:
    """What `ConstrainedFit` needs of a fit. `x` holds each curve's parameters, then the shared."""

    result_type: ClassVar[type[Result]] = GlobalFitResult

    curves: Curves
    reported: dict[str, Any]
    x0: Array

    @classmethod
    def of(cls, curves: Curves, shared: Any, reported: dict[str, Any]) -> "WholeFit":
        """Join the starts."""
        own = curves.own
        if (size := own.start.size + shared.size) > MAX_VARIABLES:
            raise ValueError(
                f"With `eq` or `leq` a global fit takes up to {MAX_VARIABLES:,} parameters in all, "
                f"not {size:,}: write the constraint into `model`, or as `lower` and `upper`."
            )
        return cls(curves=curves, reported=reported, x0=ravel((own.start, shared), shared.dtype))

    @property
    def layout(self) -> Layout:
        """That of the flat vector."""
        return Layout.of(self.x0)

    @property
    def box(self) -> Box | None:
        """Its bounds."""
        return self.curves.whole_box

    @property
    def unit(self) -> Array:
        """The largest of the curves' units."""
        return jnp.max(self._costs(self.x0)[0])

    def relative_cost(self, x: Array) -> Array:
        """Return the objective over the square of `unit`."""
        units, costs = self._costs(x)
        return jnp.sum(lax.stop_gradient(units / jnp.max(units)) ** 2 * costs)

    def is_valid(self) -> Array:
        """Say whether the data make sense."""
        return self.curves.are_valid(self._split(self.x0)[0])

    def unravel(self, x: Array) -> dict[str, Any]:
        """Return a dict of all names, with zeros for those that are not in `x`."""
        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, x.dtype), self.reported)
        return self.curves.by_name(*self._split(x), zeros)

    def report(self, solution: Solution, normals: Array) -> dict[str, Any]:
        """Return the fit, with the covariance along the active constraints."""
        found = report(self.curves, *self._split(solution.point), self.reported, normals)
        return found | {"curve_status": None}

    def solve(self, eq: Any, leq: Any, method: Any, **options: Any) -> GlobalFitResult:
        """Fit under the user's constraints. All the curves that have data end alike."""
        rows = self._trace_rows("eq", eq), self._trace_rows("leq", leq)
        result = solve_constrained(self, *rows, method, **options)
        status = jnp.where(self.curves.has_data, result.status, Status.INVALID_INPUT.value)
        return replace(result, curve_status=status)

    def _trace_rows(self, name: str, function: Callable[..., Any] | None) -> Program | None:
        """Trace `eq` or `leq` for all curves. A value that is the same for all counts once."""
        if function is None:
            return None
        require_callable(name, function)
        curves, slack = self.curves, 0 if name == "eq" else -jnp.inf

        def rows(x: Array) -> Any:
            named = curves.by_name(*self._split(x), self.reported)
            local = {key: named.pop(key) for key in self.reported}

            def values(local: Any, _: Any) -> Any:
                return as_arrays(name, call_without_data(name, function, named | local))

            def merged(k: int, stacked: Array) -> Array:
                one = jax.vmap(lambda *a: jax.tree.leaves(values(*a))[k], out_axes=None)
                try:
                    return one(local, curves.has_data)
                except ValueError:  # it differs between the curves
                    return jax.vmap(jnp.where, (0, 0, None))(curves.has_data, stacked, slack)

            leaves, treedef = jax.tree.flatten(jax.vmap(values)(local, curves.has_data))
            return treedef.unflatten(merged(*pair) for pair in enumerate(leaves))

        return trace_constraint(name, rows, (), self.layout, self.x0)

    def _split(self, x: Array) -> tuple[Array, Array]:
        start = self.curves.own.start
        return x[start.size :], x[: start.size].reshape(start.shape)

    def _costs(self, x: Array) -> tuple[Array, Array]:
        def cost(curve: Curves, shared: Array, local: Array) -> tuple[Array, Array]:
            fit = curve.alone(shared, local)
            return jnp.where(curve.has_data, fit.unit, 0).astype(x.dtype), fit.relative_cost(local)

        return self.curves.map(cost, *self._split(x))
