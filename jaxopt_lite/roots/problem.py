"""A system of equations, as the methods see it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Problem, Solution
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.gmres import gmres, rescaled_gmres
from jaxopt_lite.linalg.linearized import checked, largest_residual, solve_matrix
from jaxopt_lite.linalg.neumann import series_first
from jaxopt_lite.tracing.control import all_finite
from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.program import Program

MAX_DENSE = 2000
"""The most variables for which a Jacobian is formed and factored."""

# A derivative has no outer iteration to make up for a short inner one.
_DERIVATIVE_CYCLES = 500


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Equations(Problem):
    """Find `x` at which the function vanishes.

    Attributes:
        function: The user's function.
        x0: The start.
        box: The bounds, if any.
        preconditioner: An approximate inverse of the Jacobian, if any.
        layout: The structure of the user's variables.
        complementary: Whether a variable on a bound excuses a residual that pushes it outward.
        restart: The size of GMRES's basis, or `None` to form the Jacobian.
        relaxes_first: Whether to try `relaxation` before the first step.
        relaxes_later: Whether to try it once a step has failed.
    """

    function: Program
    x0: Array
    box: Box | None
    preconditioner: Program | None = None
    layout: Layout = field(metadata={"static": True})
    complementary: bool = field(default=False, metadata={"static": True})
    restart: int | None = field(default=None, metadata={"static": True})
    relaxes_first: bool = field(default=False, metadata={"static": True})
    relaxes_later: bool = field(default=False, metadata={"static": True})

    @property
    def dtype(self) -> Any:
        """The float type of the solve."""
        return self.x0.dtype

    @property
    def workspace(self) -> int:
        """The size of the Jacobian or of the Krylov basis, twice."""
        return 2 * self.layout.size * min(self.layout.size, self.restart or self.layout.size)

    @property
    def is_unresolved(self) -> bool:
        """Whether GMRES has fewer vectors than variables, and so resolves only the larger ones."""
        return self.restart is not None and self.layout.size > self.restart

    def project(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        return x if self.box is None else self.box.project(x)

    def values(self, x: Array) -> Array:
        """Return the function's values as one vector."""
        return ravel(self.function(self.layout.unravel(x)), self.dtype)

    def residuals(self, x: Array, values: Array) -> Array:
        """Return what must vanish: the values, but for those that a bound excuses."""
        if self.box is None or not self.complementary:
            return values
        return jnp.where(jnp.logical_or(*self.box.binding(x, values)), 0, values)

    def jacobian(self, function: Operator, x: Array) -> tuple[Array, Array]:
        """Return the value and the Jacobian of `values`, or of a function built on it."""
        mode = jax.jacfwd if self.function.code.forward else jax.jacrev
        matrix, value = mode(lambda x: (function(x),) * 2, has_aux=True)(x)
        return value, matrix

    def product(self, function: Operator, x: Array) -> Operator:
        """Return the product with that Jacobian, without forming it."""
        if self.function.code.forward:
            return jax.linearize(function, x)[1]
        value, pull_back = jax.vjp(function, x)
        push_forward = jax.vjp(lambda v: pull_back(v)[0], value)[1]
        return lambda v: push_forward(v)[0]

    def solve_iteratively(
        self, product: Operator, x: Array, rhs: Array, rtol: Any, cycles: int, check: bool = False
    ) -> Array:
        """Solve by GMRES with the preconditioner at `x`. With `check`, a failure gives NaN."""

        def precondition(v: Array) -> Array:
            if self.preconditioner is None:
                return v
            residuals = Layout.of(self.function.output).unravel(v)
            return ravel(self.preconditioner(self.unravel(x), residuals), v.dtype)

        def transposed(v: Array) -> Array:
            return jax.vjp(precondition, v)[1](v)[0]

        def in_any_units(operator: Operator, b: Array) -> Array:
            y, residual = rescaled_gmres(operator, b, rtol, self.restart or b.size, cycles)
            return jnp.where(residual <= largest_residual(b), y, jnp.nan)

        def solver(inverse: Operator) -> Callable[[Operator, Array], Array]:
            def solve(operator: Operator, b: Array) -> Array:
                y = gmres(lambda v: operator(inverse(v)), b, rtol, self.restart or b.size, cycles)
                return checked(operator, inverse(y), b) if check else inverse(y)

            return (
                series_first(in_any_units, rtol) if check and self.preconditioner is None else solve
            )

        reversible = all(p is None or p.code.reverse for p in (self.function, self.preconditioner))
        backward = solver(transposed) if reversible else None
        return lax.custom_linear_solve(product, varying(rhs), solver(precondition), backward)

    def validate(self) -> Array:
        """Flag what the entry point could not see in traced values."""
        invalid: Any = False
        if self.box is not None:
            invalid = ~(self.box.is_valid() & (self.complementary | all_finite(self.box)))
        return first_status(
            (~all_finite(self.x0), Status.NONFINITE), (invalid, Status.INVALID_INPUT)
        )

    def unravel(self, x: Array) -> Any:
        """Give `x` the structure of the start."""
        return self.layout.unravel(x)

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the variables and the function's values."""
        x = self.unravel(solution.point)
        return {"x": x, "fun": jax.tree.map(lambda a: a.astype(self.dtype), self.function(x))}

    def conditions(self, point: Array, solution: Solution) -> Array:
        """Return the equations, with the distance from its bound for a variable that rests."""
        if self.box is None or not self.complementary:
            return self.values(point)
        return self.box.conditions(self.values, point, solution.point)

    def solve_linearized(self, conditions: Operator, point: Array, rhs: Array) -> Array:
        """Solve with the Jacobian, as the method does: densely, or by products alone."""
        rtol = float(jnp.finfo(self.dtype).eps) ** 0.85
        if self.restart is None and self.relaxes_first and self.function.code.reverse:
            solve = series_first(_solve_densely, rtol)
            product = self.product(conditions, point)
            return lax.custom_linear_solve(product, varying(rhs), solve, solve)
        # Products through a `while_loop` cannot be transposed for reverse mode, but a matrix can.
        if self.restart is None or (not self.function.code.reverse and point.size <= MAX_DENSE):
            return solve_matrix(self.jacobian(conditions, point)[1], rhs)
        product = self.product(conditions, point)
        return self.solve_iteratively(product, point, rhs, rtol, _DERIVATIVE_CYCLES, check=True)


def _solve_densely(operator: Operator, rhs: Array) -> Array:
    identity = varying(jnp.eye(rhs.size, dtype=rhs.dtype))
    return solve_matrix(jax.vmap(operator, out_axes=1)(identity), rhs)
