"""The Steihaug-Toint method."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt, stable_norm
from jaxopt_lite.minimization.oracle import hessian_product
from jaxopt_lite.minimization.smooth.hessian_free import HessianFree
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.minimization.smooth.trust_region import Quadratic, TrustRegion
from jaxopt_lite.steps.truncated_cg import truncated_cg


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class TrustSteihaug(HessianFree, TrustRegion):
    """A trust region by truncated conjugate gradients, without the Hessian: `"trust-steihaug"`.

    The inner iteration ends at the boundary, follows negative curvature there, or meets the
    forcing term. Pick it for large problems that are ill-conditioned or not convex. It takes
    bounds.

    Attributes:
        radius: The first radius, in units of a steepest-descent step as long as `x0`.
        forcing: As in `NewtonCG`.
        preconditioner: As in `NewtonCG`. It also gives the region its shape.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> wells = lambda x: jnp.sum((x**2 - 1) ** 2)
        >>> result = jl.minimize(wells, jnp.full(1000, 0.1), method="trust-steihaug")
        >>> print(result.x[:3].round(3))
        [1. 1. 1.]

    References:
        T. Steihaug, The conjugate gradient method and trust regions in large scale optimization,
        SIAM Journal on Numerical Analysis 20, 1983.
    """

    name: ClassVar[str] = "trust-steihaug"

    def quadratic(self, iterate: Iterate, model: Array) -> Quadratic:
        """Return Taylor's model, as products."""
        product = hessian_product(iterate.problem.request, iterate.point.x)
        precondition = self.precondition(iterate)

        def solve(gradient: Array, free: Array, radius: Array) -> tuple[Array, Array]:
            return truncated_cg(
                lambda v: jnp.where(free, product(v), 0),
                jnp.where(free, gradient, 0),
                radius,
                self.forcing_term(iterate, model),
                lambda v: jnp.where(free, precondition(v), 0),
                iterate.problem.is_unrolled,
            )

        if iterate.problem.settings is None:
            return Quadratic(product, solve, iterate.scale)
        # The preconditioner's norm is known only along the gradient, so that stands for all.
        unit = safe_divide(iterate.gradient, stable_norm(iterate.gradient))
        along = safe_sqrt(unit @ precondition(unit))
        return Quadratic(product, solve, jnp.full_like(unit, jnp.where(along > 0, along, 1)))

    def first_radius(self, iterate: Iterate, model: Quadratic) -> Array:
        """Let the first step be as long as the start."""
        return float(self.radius) * stable_norm(iterate.size / model.scale)
