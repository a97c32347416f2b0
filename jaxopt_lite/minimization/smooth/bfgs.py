"""The BFGS method."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.smooth.descent import Descent, Line, gradient_rate, steepest
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.steps.linesearch.rule import LineSearch
from jaxopt_lite.steps.linesearch.strong_wolfe import StrongWolfe


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class BFGS(Descent):
    """Quasi-Newton steps from a dense approximation of the inverse Hessian: `"bfgs"`.

    Each step's change of gradient corrects the matrix by rank two, and keeps it positive definite.
    Convergence is superlinear. Pick it for up to 5,000 variables where Hessians are too costly.

    Attributes:
        line_search: The rule for the step's length. With one that ignores the slope, a step that
            meets no positive curvature leaves the matrix as it is.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> print(jl.minimize(rosenbrock, jnp.array([-1.2, 1.0]), method="bfgs").x.round(2))
        [1. 1.]

    References:
        J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, 2006, section 6.1.
    """

    name: ClassVar[str] = "bfgs"
    max_variables: ClassVar[int | None] = 5000

    line_search: LineSearch = StrongWolfe()  # noqa: RUF009  (it is frozen)

    def first_model(self, problem: Smooth) -> Array:
        """Return zeros, which stand for no knowledge of the curvature."""
        return jnp.zeros((problem.request.size,) * 2, problem.dtype)

    def update_model(self, iterate: Iterate, model: Array) -> Array:
        """Update the inverse Hessian `H`, if `s'y > 0`. The first step sets `H = s'y / y'y`."""
        H, s, y = model, iterate.s, iterate.y
        updates = iterate.move.moved & (s @ y > 0)
        # Conditions act on vectors, so that the matrix takes one pass to read and one to update.
        first = gradient_rate(iterate, jnp.zeros((), s.dtype)) * iterate.scale * iterate.scale
        first = jnp.where(updates & (H[0, 0] == 0), first, 0)
        u, v = (jnp.where(updates, factor, 0) for factor in bfgs_factors(H @ y + first * y, s, y))
        H += jnp.diag(first) + (jnp.outer(u, v) + jnp.outer(v, u))
        return jnp.where(iterate.move.restart, 0, H)

    def direction(self, iterate: Iterate, model: Array, last: Line) -> Array:
        """Return `-H g`."""
        return jnp.where(
            model[0, 0] == 0, last.rate * steepest(iterate), -(model @ iterate.gradient)
        )


def bfgs_factors(Hy: Array, s: Array, y: Array) -> tuple[Array, Array]:
    """Return `u`, `v` with `H + u v' + v u' = (I - rho s y') H (I - rho y s') + rho s s'`.

    `rho = 1 / s'y` has to be positive. Nocedal and Wright (6.17).
    """
    curvature = jnp.where(s @ y > 0, s @ y, 1)
    return s / curvature, (1 + y @ Hy / curvature) * s / 2 - Hy
