"""The problem of `minimize`, reported without a derivative of the objective."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.minimization.nonsmooth.kinked import Piecewise


class Measured(NamedTuple):
    """The value at the solution, and the gradient there as the last test differenced it."""

    value: Array
    gradient: Array


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Sampled(Piecewise):
    """Minimise within a box a function whose derivatives only the implicit rule may ask for."""

    @property
    def is_small(self) -> bool:
        """Never: whatever the objective, a step picks rows by index and has inner loops."""
        return False

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return what the solve measured, so that a costly function is not called again."""
        if solution.cache is None:  # the user differentiates the result
            return super().report(solution)
        x, (value, gradient), request = solution.point, solution.cache, self.request
        aux = None if request.aux is None else request.aux(x)
        fields = {"x": self.unravel(x), "fun": value, "aux": aux}
        if not request.has_bounds:
            return fields
        at_lower, at_upper = request.box.binding(x, gradient) if request.box else (False, False)
        lower, upper = jnp.where(at_lower, gradient, 0), jnp.where(at_upper, -gradient, 0)
        return fields | self.bound_fields(lower, upper)
