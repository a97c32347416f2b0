"""The symmetric rank-one method."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.minimization.smooth.trust_region import Quadratic, TrustRegion, dense_model
from jaxopt_lite.steps.trust_region import exact_step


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

    def first_model(self, problem: Smooth) -> Array:
        """Return a blank Hessian."""
        return jnp.zeros((problem.request.size,) * 2, problem.dtype)

    def update_model(self, iterate: Iterate, model: Array) -> Array:
        """Update the Hessian, even after a failed step unless that undid half the reduction."""
        size, trial = iterate.size, iterate.move.trial
        informative = ~trial.imposed & (trial.change.actual <= iterate.scaling.reduction / 2)
        learned = jnp.where(informative, sr1_update(model, iterate.s, iterate.y, size), model)
        first = stable_norm(size * iterate.gradient) / float(self.radius)  # steps to the boundary
        return jnp.where(iterate.move.restart, jnp.diag(first / size / size), learned)

    def quadratic(self, iterate: Iterate, model: Array) -> Quadratic:
        """Return the learned model."""
        exact = partial(exact_step, reversible=iterate.problem.is_unrolled)
        return dense_model(model, iterate.size, exact)


def sr1_update(B: Array, s: Array, y: Array, size: Array) -> Array:
    """Return `B + v v' / v's`, `v = y - B s`, unless `v's` is tiny. Nocedal and Wright (6.24)."""
    length = stable_norm(size * (y - B @ s))
    v = safe_divide(y - B @ s, length)
    safe = jnp.abs(v @ s) > jnp.finfo(s.dtype).eps ** 0.5 * stable_norm(s / size)
    return B + jnp.where(safe, length / jnp.where(safe, v @ s, 1), 0) * jnp.outer(v, v)
