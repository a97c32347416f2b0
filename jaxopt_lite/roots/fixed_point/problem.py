"""A fixed point, as the methods see it."""

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.linearized import solve_matrix
from jaxopt_lite.linalg.neumann import solve_near_identity
from jaxopt_lite.roots.problem import MAX_DENSE, Equations
from jaxopt_lite.tracing.manual_axes import varying

# Up to this size, the Jacobian costs no more products than an iterative solve does.
_FEW = 16
# The derivative's solve sees no slope, so its error is its residual over `1 - rho`.
_LOOSEST = 1e-4


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class FixedPoint(Equations):
    """The equations `x - g(x) = 0`, where `g` is the `function`.

    Attributes:
        tol: That of the solve, which the derivative follows.
    """

    tol: Array

    @property
    def workspace(self) -> int:
        """A step works on little beside its state."""
        return 0

    def image(self, x: Array) -> Array:
        """Return `g(x)`."""
        return ravel(self.function(self.unravel(x)), self.dtype)

    def values(self, x: Array) -> Array:
        """Return `x - g(x)`."""
        return x - self.image(x)

    def solve_linearized(self, conditions: Operator, point: Array, rhs: Array) -> Array:
        """Solve with `I - g'`."""
        # Products through a `while_loop` cannot be transposed for reverse mode, but a matrix can.
        if point.size <= (_FEW if self.function.code.reverse else MAX_DENSE):
            return solve_matrix(self.jacobian(conditions, point)[1], rhs)
        tightest = jnp.finfo(self.dtype).eps ** 0.75
        rtol = jnp.clip(lax.stop_gradient(self.tol), tightest, _LOOSEST)
        solve = partial(solve_near_identity, rtol=rtol)
        backward = solve if self.function.code.reverse else None
        product = self.product(conditions, point)
        return lax.custom_linear_solve(product, varying(rhs), solve, backward)
