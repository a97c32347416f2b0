"""The Newton-Krylov method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import register
from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.interface.inputs import require_callable
from jaxopt_lite.interface.layout import Layout
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.roots.method import Iterate, NewtonLike
from jaxopt_lite.roots.problem import Equations
from jaxopt_lite.steps.trust_region import ACCEPTABLE
from jaxopt_lite.tracing.control import all_finite, when
from jaxopt_lite.tracing.program import trace

# A looser solve saves little, and its direction is often poor.
_MAX_FORCING = 0.01

# GMRES restarts at most this often in one step.
_CYCLES = 20


class Search(NamedTuple):
    """A line search along `newton`, with `J newton / |F|`, and what `NewtonLike` reads."""

    newton: Array
    image: Array
    length: Array
    predicted: Array
    exact: Array
    finite: Array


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

    @property
    def relaxes(self) -> bool:
        """An attempt costs no more than a step."""
        return True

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

    def blank(self, x: Array) -> tuple[None, Search]:
        """Return placeholders, which the first step replaces."""
        zeros, one, yes = jnp.zeros_like(x), jnp.ones((), x.dtype), jnp.asarray(True)
        return None, Search(zeros, zeros, one, one, yes, yes)

    def accept(self, problem: Equations, control: Search, trial: Trial) -> tuple[Array, Search]:
        """Apply Armijo's rule to `|F|^2`, and shorten the step in case it fails."""
        length = jnp.where(trial.finite, control.length / 2, control.length / 10)
        return trial.change.ratio > ACCEPTABLE, control._replace(length=length)

    def compute_step(self, iterate: Iterate, model: None, control: Search) -> Step:
        """At a new point, solve `|F + J s| <= eta |F|` with `eta = 0.9 (|F| / |F_last|)^2`."""
        problem, (x, values, _), move = iterate.problem, iterate.point, iterate.move
        size = lax.stop_gradient(stable_norm(values))
        F = safe_divide(values, size)

        def solved() -> Search:
            eta = 0.9 * move.trial.change.contraction**2
            eta = jnp.clip(eta, jnp.finfo(x.dtype).eps ** 0.5, _MAX_FORCING)
            product = problem.product(problem.values, x)
            s = problem.solve_iteratively(product, x, -F, eta, _CYCLES)
            return control._replace(newton=size * s, image=product(s), length=jnp.ones_like(size))

        search = when(move.accepted, solved, control)
        change, finite = search.length * search.image, all_finite(search.image)
        predicted = jnp.where(finite, lax.stop_gradient(-change @ (2 * F + change)), 0)
        search = search._replace(predicted=predicted, finite=finite)
        return Step(x + search.length * search.newton, search, iterate.is_stuck)
