"""The problem `f(x) + g(x)`, with `f` smooth and `g` known by its proximal operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.interface.status import RUNNING, Status, first_status
from jaxopt_lite.minimization.nonsmooth.flat_term import FlatTerm, solve_fixed_point
from jaxopt_lite.minimization.oracle import value_and_gradient
from jaxopt_lite.minimization.problem import Smooth


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Composite(Smooth):
    """Minimise the request's objective plus a term, within the box.

    Attributes:
        term: The nonsmooth part, if any. Beside a box it is separable.
        longest: The longest step, if the user set one.
    """

    term: FlatTerm | None
    longest: Array | None

    @property
    def start(self) -> Array:
        """The start, brought into the box and into the term's set."""
        x = self.request.start
        return self.prox(x, jnp.ones((), x.dtype)) if self.term and self.term.is_set else x

    def penalty(self, x: Array) -> Array:
        """Return `g(x)`."""
        return jnp.zeros((), x.dtype) if self.term is None else self.term.value(x)

    def penalty_slope(self, x: Array) -> Array:
        """Return a subgradient of `g`, by automatic differentiation."""
        if self.term is None:
            return jnp.zeros_like(x)
        return jnp.nan_to_num(value_and_gradient(self.term.value, x)[1], posinf=0, neginf=0)

    def prox(self, v: Array, step: Array) -> Array:
        """Apply the operator of the term and the box together. In one variable, that is a clip."""
        return self.request.project(v if self.term is None else self.term.prox(v, step))

    def gradient(self, x: Array) -> Array:
        """Return a subgradient of the sum. Any of them gives valid multipliers of the bounds."""
        return super().gradient(x) + self.penalty_slope(x)

    def validate(self) -> Array:
        """Flag the traced settings too, and a set that lies outside the bounds."""
        valid = jnp.asarray(True if self.term is None else self.term.valid)
        valid &= True if self.longest is None else self.longest > 0
        status = first_status((~valid, Status.INVALID_INPUT), (True, super().validate()))
        if not (self.term and self.term.is_set and self.request.box):
            return status
        x = self.start
        away = jnp.abs(self.term.prox(x, jnp.ones((), x.dtype)) - x)
        apart = jnp.any(away > jnp.finfo(x.dtype).eps ** 0.5 * jnp.abs(x))
        return first_status((status != RUNNING, status), (apart, Status.INFEASIBLE))

    def report(self, solution: Solution) -> dict[str, Any]:
        """Add the term to `fun`."""
        fields = super().report(solution)
        return fields | {"fun": fields["fun"] + self.penalty(solution.point)}

    def conditions(self, point: Array, solution: Solution) -> Array:
        """Return `x - prox(x - step * gradient)`, for the method's last step."""
        step = solution.extra
        descent = step * super().gradient(point)
        # Where the operator only shifts, the bracket's derivative is exactly 0, for any step.
        return descent + ((point - descent) - self.prox(point - descent, step))

    def solve_linearized(
        self, conditions: Callable[[Array], Array], point: Array, rhs: Array
    ) -> Array:
        """Solve with the Jacobian of the fixed-point equation."""
        return solve_fixed_point(conditions, point, rhs)
