"""The BFGS method."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.smooth.descent import Descent, Line, gradient_rate
from jaxopt_lite.minimization.smooth.iteration import Position
from jaxopt_lite.steps.linesearch import StrongWolfe
from jaxopt_lite.steps.linesearch.rule import LineSearch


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

    def first_memory(self, problem: Smooth) -> Array:
        """Return zeros, which stand for no knowledge of the curvature."""
        return jnp.zeros((problem.request.size,) * 2, problem.dtype)

    def learn(self, position: Position, memory: Array) -> Array:
        """Update the inverse Hessian. The first move also sets the matrix to update."""
        step, turn = position.move.step, position.move.turn
        rate = gradient_rate(position, jnp.zeros_like(position.gain))
        updates = position.moved & (step @ turn > 0)
        # Conditions act on vectors, so that the matrix takes one pass to read and one to update.
        first = jnp.where(updates & (memory[0, 0] == 0), rate * position.scale * position.scale, 0)
        factors = bfgs_factors(memory @ turn + first * turn, step, turn)
        u, v = (jnp.where(updates, factor, 0) for factor in factors)
        learned = memory + jnp.diag(first) + (jnp.outer(u, v) + jnp.outer(v, u))
        return jnp.where(position.anew, 0, learned)

    def direction(self, position: Position, memory: Array, last: Line) -> Array:
        """Return the quasi-Newton step."""
        first = -last.rate * position.scale * (position.scale * position.gradient)
        return jnp.where(memory[0, 0] == 0, first, -(memory @ position.gradient))


def bfgs_factors(image: Array, step: Array, turn: Array) -> tuple[Array, Array]:
    """Return `u` and `v` such that `H + u v' + v u'` maps `turn` to `step`, as near `H` as can be.

    `image` is `H @ turn`, and `step @ turn` has to be positive.
    """
    curvature = jnp.where(step @ turn > 0, step @ turn, 1)
    return step / curvature, (1 + turn @ image / curvature) * step / 2 - image
