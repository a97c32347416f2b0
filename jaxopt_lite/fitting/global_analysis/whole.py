"""A global fit under `eq` or `leq`, as one dense problem in all its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.fitting.global_analysis.curves import Curves
from jaxopt_lite.fitting.global_analysis.report import report
from jaxopt_lite.fitting.global_analysis.results import GlobalFitResult
from jaxopt_lite.fitting.losses import Weighted
from jaxopt_lite.fitting.method import fits_densely
from jaxopt_lite.fitting.parameters import call_without_data
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.fitting.request import FitRequest
from jaxopt_lite.interface.inputs import as_arrays, require_callable
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.interface.result import Result
from jaxopt_lite.interface.status import Status
from jaxopt_lite.linalg.norms import stable_norm
from jaxopt_lite.minimization.request import trace_constraint
from jaxopt_lite.tracing.manual_axes import unsplit
from jaxopt_lite.tracing.program import Program


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class WholeFit(LeastSquares):
    """The residuals of all the curves. `x` holds each curve's parameters, then the shared."""

    result_type: ClassVar[type[Result]] = GlobalFitResult

    curves: Curves
    reported: dict[str, Any]

    @classmethod
    def of(cls, curves: Curves, shared: Any, reported: dict[str, Any]) -> "WholeFit":
        """Join the starts."""
        curves, reported = unsplit((curves, reported))
        x0, points = ravel((curves.own.start, shared), shared.dtype), curves.own.data.y.size
        if not fits_densely(x0.size, points):
            raise ValueError(
                f"With `eq` or `leq` a global fit is dense, and {x0.size:,} parameters on "
                f"{points:,} points are too many: write the constraint into `model`, or as bounds."
            )
        fields = curves.problem_in(x0, curves.whole_box, Layout.of(x0))
        return cls(**fields, curves=curves, reported=reported)

    @property
    def is_small(self) -> bool:
        """The Jacobian grows as the square of the curves."""
        return False

    @property
    def unit(self) -> Array | float:
        """For the linear loss, the size of the data."""
        if self.loss != "linear":
            return super().unit
        size = stable_norm(self.curves.own.data.size)
        return jnp.where(size > 0, size, 1)

    def values(self, arguments: Any) -> Array:
        """Return each curve's values in turn."""
        return self._each(arguments, lambda fit: fit.values_at(fit.x0)).ravel()

    def value_errors(self, x: Array) -> Array:
        """Bound the rounding error of each."""
        return self._each(x, lambda fit: fit.value_errors(fit.x0)).ravel()

    def weigh(self, values: Array) -> tuple[Weighted, Callable[[Array], Array]]:
        """Compare each curve's values with its data."""
        rows = values.reshape(self.curves.own.data.y.shape)
        each = self._each(self.x0, lambda fit, row: fit.weigh(row)[0], rows)

        def weigh(change: Array) -> Array:
            changes = change.reshape(rows.shape)
            return self._each(self.x0, lambda fit, a, b: fit.weigh(a)[1](b), rows, changes).ravel()

        cost = None if each.cost is None else jnp.sum(each.cost)
        return jax.tree.map(jnp.ravel, each)._replace(cost=cost), weigh

    def is_valid(self) -> Array:
        """Say whether the data make sense."""
        return super().is_valid() & self.curves.are_valid(self._split(self.x0)[0])

    def unravel(self, x: Array) -> dict[str, Any]:
        """Return a dict of all names, with zeros for those that are not in `x`."""
        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, x.dtype), self.reported)
        return self.curves.by_name(*self._split(x), zeros)

    def report(self, solution: Solution, normals: Array | None = None) -> dict[str, Any]:
        """Return the fit, with the covariance along the active constraints."""
        found = report(self.curves, *self._split(solution.point), self.reported, normals)
        return found | {"curve_status": None}

    def solve(self, eq: Any, leq: Any, method: Any, **options: Any) -> GlobalFitResult:
        """Fit under the user's constraints. All the curves that have data end alike."""
        eq, leq = self._trace_rows("eq", eq), self._trace_rows("leq", leq)
        result = FitRequest(problem=self, eq=eq, leq=leq, method=method).solve(**options)  # type: ignore[arg-type]
        status = jnp.where(self.curves.has_data, result.status, Status.INVALID_INPUT.value)
        history = result.history
        history = history and history._replace(x={k: history.x[k] for k in result._shared})
        return replace(result, curve_status=status, history=history)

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

    def _each(self, x: Array, function: Callable[..., Any], *rows: Array) -> Any:
        """Stack `function(fit, *row)`, for each curve's fit from `x`."""

        def apply(curve: Curves, shared: Array, local: Array, *row: Array) -> Any:
            return function(curve.joint(shared, local), *row)

        return self.curves.map(apply, *self._split(x), *rows)
