"""A function of one variable, as the methods see it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.bounds import Box
from jaxopt_lite.core.control import all_finite
from jaxopt_lite.core.layout import Layout, ravel
from jaxopt_lite.core.problem import Problem, Solution
from jaxopt_lite.core.program import Program
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.linalg.norms import safe_divide

GOLDEN = (3 - 5**0.5) / 2
"""The shorter part of the golden section, 0.382."""


class Sample(NamedTuple):
    """A point with the function's value and derivatives there; 0 for those not asked for."""

    x: Array
    value: Array
    slope: Array
    curvature: Array


@register_dataclass
@dataclass(frozen=True)
class Univariate(Problem):
    """Minimise a function of one number on an interval. Methods work on scalars.

    Attributes:
        function: The user's function.
        x0: The start, as a vector of one.
        box: The bounds, likewise, finite or not.
        layout: The structure of the user's variable.
        has_start: Whether the user gave `x0`.
    """

    function: Program
    x0: Array
    box: Box
    layout: Layout = field(metadata={"static": True})
    has_start: bool = field(metadata={"static": True})

    @property
    def dtype(self) -> Any:
        """The float type of the solve."""
        return self.x0.dtype

    @property
    def interval(self) -> Box:
        """The bounds as scalars."""
        return Box(self.box.lower[0], self.box.upper[0])

    @property
    def start(self) -> Array:
        """The first trial point."""
        if self.has_start:
            return self.interval.move_inside(self.x0[0])
        has_lower, has_upper = map(jnp.isfinite, self.interval)
        lower, upper = (jnp.where(jnp.isfinite(end), end, 0) for end in self.interval)
        above = jnp.where(lower < -1, 0, lower + jnp.maximum(lower, 1))
        below = jnp.where(upper > 1, 0, upper + jnp.minimum(upper, -1))
        between = self.interval.project((1 - GOLDEN) * lower + GOLDEN * upper)
        return jnp.select([has_lower & has_upper, has_lower, has_upper], [between, above, below])

    def is_bound(self, x: Array) -> Array:
        """Say whether `x` is one of the bounds."""
        return (x == self.interval.lower) | (x == self.interval.upper)

    def value(self, x: Array) -> Array:
        """Return the objective."""
        return ravel(self.function(self.unravel(x)), self.dtype)[0]

    def derivative(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Differentiate `value`, or a function built on it, in a mode that works."""
        return (jax.jacfwd if self.function.code.forward else jax.grad)(function)

    def sample(self, x: Array, order: int) -> Sample:
        """Evaluate the objective, and its derivatives up to `order`, in one pass."""

        def jet(x: Array, order: int) -> Array:
            if order == 0:
                return self.value(x)[None]
            mode = jax.jacfwd if self.function.code.forward else jax.jacrev
            slopes, lower = mode(lambda x: (jet(x, order - 1),) * 2, has_aux=True)(x)
            return jnp.append(lower, slopes[-1])

        return Sample(x, *jnp.pad(jet(x, order), (0, 2 - order)))

    def screen(self) -> Array:
        """Flag what the entry point could not see in traced values."""
        return first_status(
            (~all_finite(self.x0), Status.NONFINITE), (~self.box.is_valid(), Status.INVALID_INPUT)
        )

    def unravel(self, x: Array) -> Any:
        """Give `x` the structure of the start."""
        return self.layout.unravel(x[None])

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the variable and the objective."""
        return {"x": self.unravel(solution.point), "fun": self.value(solution.point)}

    def conditions(self, point: Array, solution: Solution) -> Array:
        """Return the slope, or the distance from a bound that holds the solution."""
        return self.interval.conditions(self.derivative(self.value), point, solution.point)

    def solve_linearized(
        self, conditions: Callable[[Array], Array], point: Array, rhs: Array
    ) -> Array:
        """Divide by the curvature. Where there is none, as at a kink, the answer is 0."""
        return rhs * safe_divide(1, self.derivative(conditions)(point))
