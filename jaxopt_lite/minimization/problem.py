"""The smooth problem, as the methods see it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import SMALL_WORKSPACE, Problem, Solution
from jaxopt_lite.interface.result import Multipliers, Result
from jaxopt_lite.linalg.linearized import solve_dense, solve_symmetric
from jaxopt_lite.minimization.oracle import value_and_gradient
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.minimization.results import MinimizeResult

_FEW = 16


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Smooth(Problem):
    """Minimise a differentiable function within a box.

    Attributes:
        request: The function, the start and the box.
        matrix_free: Whether implicit derivatives work by Hessian-vector products alone.
        settings: The method's settings that are functions, as a pytree of `Program`s.
    """

    result_type: ClassVar[type[Result]] = MinimizeResult

    request: Request
    matrix_free: bool = field(default=False, metadata={"static": True})
    settings: Any = None

    @property
    def dtype(self) -> Any:
        """The float type of the solve."""
        return self.request.dtype

    @property
    def workspace(self) -> int:
        """The size of the objective's largest array, with its derivative."""
        return 2 * self.request.largest_array

    @property
    def is_small(self) -> bool:
        """Whether the objective is plain arithmetic on a few variables."""
        few = self.request.size <= _FEW and self.workspace <= SMALL_WORKSPACE
        return few and self.request.objective.code.is_plain

    @property
    def is_unrolled(self) -> bool:
        """Whether the steps are being differentiated, so that inner loops must be reversible."""
        return self.request.objective.guarded

    def gradient(self, x: Array) -> Array:
        """Return the gradient, by the mode that the function supports."""
        return value_and_gradient(self.request.objective, x)[1]

    def validate(self) -> Array:
        """Flag what the entry point could not see in traced values."""
        return self.request.validate()

    def unravel(self, x: Array) -> Any:
        """Give `x` the structure of the start."""
        return self.request.layout.unravel(x)

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the variables, the objective and, under bounds, their multipliers."""
        x, box = solution.point, self.request.box
        fields = self.request.report(x)
        if not self.request.has_bounds:
            return fields
        lower = upper = jnp.zeros_like(x)
        if box is not None:
            gradient = self.gradient(x)
            at_lower, at_upper = box.binding(*lax.stop_gradient((x, gradient)))
            lower, upper = jnp.where(at_lower, gradient, 0), jnp.where(at_upper, -gradient, 0)
        return fields | self.bound_fields(lower, upper)

    def bound_fields(self, lower: Array, upper: Array) -> dict[str, Any]:
        """Return `violation` and `multipliers`, given those of the bounds."""
        multipliers = Multipliers(None, None, self.unravel(lower), self.unravel(upper))
        return {"violation": jnp.zeros((), self.dtype), "multipliers": multipliers}

    def conditions(self, point: Array, solution: Solution) -> Array:
        """Return the gradient in the free variables, and the distance from the active bounds."""
        if self.request.box is None:
            return self.gradient(point)
        return self.request.box.conditions(self.gradient, point, solution.point)

    def solve_linearized(
        self, conditions: Callable[[Array], Array], point: Array, rhs: Array
    ) -> Array:
        """Solve with the Hessian."""
        return (solve_symmetric if self.matrix_free else solve_dense)(conditions, point, rhs)
