"""The problem `f(x) + g(Kx)`, as the saddle point of `f(x) + y'Kx - g*(y)`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Problem, Solution
from jaxopt_lite.interface.layout import Layout
from jaxopt_lite.interface.result import Result
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.minimization.nonsmooth.flat_term import FlatTerm, solve_fixed_point
from jaxopt_lite.tracing.control import all_finite
from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.program import Program


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PrimalDualResult(Result):
    """A `Result` whose `fun` is `f(x) + g(Kx)`, with a set counted as 0.

    Attributes:
        dual: The dual solution `y`, shaped like `Kx`. It is a subgradient of `g` there.
        gap: The duality gap, which bounds how far `fun` is above the minimum. It is infinite where
            the terms give none, and has no derivative.
    """

    dual: Any
    gap: Array


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Saddle(Problem):
    """Minimise `f(x) + g(Kx)` over flat vectors.

    Attributes:
        f: The term in `x`.
        g: The term in `Kx`. Its `prox` is that of the conjugate.
        operator: `K`.
        fenchel_gap: `f(x) + f*(slope) - slope'x`, if `f` has it and `g` is finite everywhere.
        convexity: The modulus of strong convexity of `f`, if it may have one.
        x0: The start.
        y0: The dual start.
        layouts: The structures of `x` and of `Kx`.
    """

    result_type: ClassVar[type[Result]] = PrimalDualResult

    f: FlatTerm
    g: FlatTerm
    operator: Program
    fenchel_gap: Program | None
    convexity: Program | None
    x0: Array
    y0: Array
    layouts: tuple[Layout, Layout] = field(metadata={"static": True})

    @property
    def dtype(self) -> Any:
        """The float type of the solve."""
        return self.x0.dtype

    def adjoint(self, y: Array) -> Array:
        """Return `K'y`."""
        return jax.vjp(self.operator, varying(jnp.zeros_like(self.x0)))[1](varying(y))[0]

    def validate(self) -> Array:
        """Flag what the entry point could not see in traced values."""
        return first_status(
            (~jnp.asarray(self.f.valid & self.g.valid), Status.INVALID_INPUT),
            (~all_finite((self.x0, self.y0)), Status.NONFINITE),
        )

    def unravel(self, x: Array) -> Any:
        """Give `x` the structure of the start."""
        return self.layouts[0].unravel(x)

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return both solutions, the objective and the gap."""
        x, y = jnp.split(solution.point, [len(self.x0)])
        return {
            "x": self.unravel(x),
            "fun": self.f.value(x) + self.g.value(self.operator(x)),
            "dual": self.layouts[1].unravel(y),
            "gap": solution.extra[0],
        }

    def conditions(self, point: Array, solution: Solution) -> Array:
        """Return the residuals of a proximal step in each variable, in that variable's scale."""
        (x, y), (_, primal, dual) = jnp.split(point, [len(self.x0)]), solution.extra
        return jnp.concatenate(
            [
                x - self.f.prox(x - primal * self.adjoint(y), primal),
                y - self.g.prox(y + dual * self.operator(x), dual),
            ]
        )

    def solve_linearized(
        self, conditions: Callable[[Array], Array], point: Array, rhs: Array
    ) -> Array:
        """Solve with the Jacobian of the fixed-point equation."""
        return solve_fixed_point(conditions, point, rhs)
