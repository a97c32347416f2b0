"""The Newton-Krylov method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.inputs import require_callable
from jaxopt_lite.interface.layout import Layout
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.roots.iteration import NO_GAIN, Move, NewtonLike, Plan, Point
from jaxopt_lite.roots.problem import Equations
from jaxopt_lite.tracing.control import all_finite, when
from jaxopt_lite.tracing.program import trace

# A looser solve saves little, and its direction is often poor.
_MAX_FORCING = 0.01

# GMRES restarts at most this often in one step.
_CYCLES = 20


class Search(NamedTuple):
    """A line search: the direction, its image over the residual norm, and the share to try."""

    direction: Array
    image: Array
    length: Array


@register("root")
@dataclass(frozen=True)
class NewtonKrylov(NewtonLike):
    """Inexact Newton steps by GMRES, with a backtracking line search: `"newton-krylov"`.

    It needs only Jacobian-vector products, so its memory is linear in the number of variables,
    and so is that of its implicit derivative. The linear solves tighten as the residuals fall,
    which keeps convergence superlinear. Pick it for large systems such as discretised PDEs.
    Without a matrix it cannot rescale: give equations of like size, or a preconditioner.

    Attributes:
        restart: The number of basis vectors that GMRES keeps.
        preconditioner: `preconditioner(x, v)` applies an approximate inverse of the Jacobian at
            `x`, linearly, to a pytree like the residuals. It returns one like `x0`.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> ring = lambda x: x**3 + 3 * x - jnp.roll(x, 1) - 12
        >>> print(f"{jl.root(ring, jnp.ones(5000), method=jl.NewtonKrylov(restart=10)).x[0]:.3f}")
        2.000

    References:
        S. C. Eisenstat and H. F. Walker, Choosing the forcing terms in an inexact Newton method,
        SIAM J. Sci. Comput. 17, 1996.
    """

    name: ClassVar[str] = "newton-krylov"

    restart: int = 40
    preconditioner: Callable[[Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        require_count("restart", self.restart)
        if self.preconditioner is not None:
            require_callable("preconditioner", self.preconditioner)

    def prepare(self, problem: Equations) -> tuple[Method, Equations]:
        """Move the preconditioner into the problem, where what it closes over is data."""
        problem = replace(super().prepare(problem)[1], restart=int(self.restart))
        if self.preconditioner is None:
            return self, problem
        residuals = Layout.of(problem.function.output).unravel(problem.x0)
        program = trace(
            "preconditioner", self.preconditioner, problem.unravel(problem.x0), residuals
        )
        if Layout.of(program.output).size != problem.layout.size:
            raise ValueError("`preconditioner` must return one number for each variable of `x0`.")
        return replace(self, preconditioner=None), replace(problem, preconditioner=program)

    def first_memory(self, x: Array) -> Search:
        """Return placeholders, which the first step replaces."""
        return Search(jnp.zeros_like(x), jnp.zeros_like(x), jnp.ones((), x.dtype))

    def merit(self, problem: Equations, memory: Search, point: Point) -> Array:
        """Return the residual norm."""
        return stable_norm(point.values)

    def plan(self, problem: Equations, last: Plan, move: Move) -> Plan:
        """Solve for a new direction at a new point, or else shorten the step along the old."""
        x, values = move.after.x, move.after.values
        size = lax.stop_gradient(stable_norm(values))
        unit = safe_divide(values, size)

        def solved() -> Search:
            left = lax.stop_gradient(safe_divide(size, stable_norm(move.before.values), 1))
            forcing = jnp.clip(0.9 * left**2, jnp.finfo(x.dtype).eps ** 0.5, _MAX_FORCING)
            product = problem.product(problem.values, x)
            direction = problem.solve_iteratively(product, x, -unit, forcing, _CYCLES)
            return Search(size * direction, product(direction), jnp.ones_like(size))

        shrink = jnp.where(move.gain <= NO_GAIN, 0.1, 0.5).astype(x.dtype)
        shorter = last.memory._replace(length=shrink * last.memory.length)
        search = when(move.accepted | move.afresh, solved, shorter)
        change = search.length * search.image
        predicted = lax.stop_gradient(-change @ (2 * unit + change))
        trial = x + search.length * search.direction
        finite = all_finite(search.image)
        predicted = jnp.where(finite, predicted, 0)
        return Plan(trial, predicted, search.direction, jnp.array(True), finite, search)
