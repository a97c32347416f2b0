"""The symmetric rank-one method."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.trust_subproblem import exact_step
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.smooth.iteration import Position
from jaxopt_lite.minimization.smooth.trust_region import Model, TrustRegion, dense_model


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class SR1(TrustRegion):
    """A trust region whose Hessian is learned by symmetric updates of rank one: `"sr1"`.

    Unlike that of BFGS the matrix may be indefinite, and it tends to the true Hessian. Pick it for
    nonconvex problems of up to 2,000 variables where Hessians are too costly. It takes bounds.

    Attributes:
        radius: The first radius, relative to the size of each variable.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> print(jl.minimize(rosenbrock, jnp.array([-1.2, 1.0]), method="sr1").x.round(2))
        [1. 1.]

    References:
        R. H. Byrd, H. F. Khalfan and R. B. Schnabel, Analysis of a symmetric rank-one trust
        region method, SIAM Journal on Optimization 6, 1996.
    """

    name: ClassVar[str] = "sr1"
    max_variables: ClassVar[int | None] = 2000

    def first_memory(self, problem: Smooth) -> Array:
        """Return a blank Hessian."""
        return jnp.zeros((problem.request.size,) * 2, problem.dtype)

    def learn(self, position: Position, memory: Array) -> Array:
        """Update the Hessian, after a failed step too unless it rose by half of all the gain."""
        size, move = position.size, position.move
        informative = position.tried & (move.change <= position.gain / 2)
        learned = jnp.where(informative, sr1_update(memory, move.step, move.turn, size), memory)
        first = stable_norm(size * position.gradient) / float(self.radius)  # steps to the boundary
        return jnp.where(position.anew, jnp.diag(first / size / size), learned)

    def model(self, position: Position, memory: Array) -> Model:
        """Return the learned model."""
        exact = partial(exact_step, reversible=position.problem.is_unrolled)
        return dense_model(memory, position.size, exact)


def sr1_update(hessian: Array, step: Array, turn: Array, size: Array) -> Array:
    """Make `hessian` map `step` to `turn`, unless the update's denominator is lost in rounding."""
    error = turn - hessian @ step
    length = stable_norm(size * error)
    unit = safe_divide(error, length)
    along = unit @ step
    safe = jnp.abs(along) > jnp.finfo(step.dtype).eps ** 0.5 * stable_norm(step / size)
    return hessian + jnp.where(safe, length / jnp.where(safe, along, 1), 0) * jnp.outer(unit, unit)
