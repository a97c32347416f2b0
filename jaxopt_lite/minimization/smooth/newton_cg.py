"""The inexact Newton method."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.minimization.oracle import hessian_product
from jaxopt_lite.minimization.smooth.descent import Descent, Line
from jaxopt_lite.minimization.smooth.hessian_free import HessianFree
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.steps.linesearch.rule import LineSearch
from jaxopt_lite.steps.linesearch.strong_wolfe import StrongWolfe
from jaxopt_lite.steps.truncated_cg import truncated_cg


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class NewtonCG(HessianFree, Descent):
    """Newton directions from conjugate gradients, without forming the Hessian: `"newton-cg"`.

    The inner iteration ends when its residual is below the forcing term times the gradient, or at
    negative curvature. Pick it for large convex problems, above all with a preconditioner.

    Attributes:
        line_search: The rule for the step's length.
        forcing: The order of convergence to pay for. The forcing term is 1/2, or at most that and
            `sqrt(|g|)` or `|g|`, with `|g|` in units of the first gradient.
        preconditioner: `preconditioner(x, v)` applies a positive definite approximation of the
            inverse Hessian at `x` to `v`. Both are shaped like `x0`.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> weights = jnp.logspace(0, 4, 1000)
        >>> method = jl.NewtonCG(preconditioner=lambda x, v: v / weights)
        >>> fun = lambda x: jnp.sum(weights * (x - 1) ** 2)
        >>> print(jl.minimize(fun, jnp.zeros(1000), method=method).x[:3].round(3))
        [1. 1. 1.]

    References:
        R. S. Dembo and T. Steihaug, Truncated-Newton algorithms for large-scale unconstrained
        optimization, Mathematical Programming 26, 1983.
    """

    name: ClassVar[str] = "newton-cg"

    line_search: LineSearch = StrongWolfe()  # noqa: RUF009  (it is frozen)

    def direction(self, iterate: Iterate, model: Array, last: Line) -> Array:
        """Solve Newton's equation roughly."""
        return truncated_cg(
            hessian_product(iterate.problem.request, iterate.point.x),
            iterate.gradient,
            None,
            self.forcing_term(iterate, model),
            self.precondition(iterate),
            iterate.problem.is_unrolled,
        )[0]
