"""What the Hessian-free Newton methods share: how well, and with what help, they solve."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.interface.inputs import require_callable, require_choice
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.minimization.smooth.method import SmoothMethod
from jaxopt_lite.tracing.program import Program, trace

# The forcing term is min(1/2, |g|^power), which gives convergence of order 1 + power.
_POWERS = {"linear": 0.0, "superlinear": 0.5, "quadratic": 1.0}
_MAX_FORCING = 0.5


@dataclass(frozen=True, kw_only=True)
class HessianFree(SmoothMethod):
    """A method that solves for Newton's step by conjugate gradients, and only roughly.

    Its model is the norm of the first gradient, which is the unit of the forcing term.
    """

    always_matrix_free: ClassVar[bool] = True

    forcing: Literal["linear", "superlinear", "quadratic"] = "superlinear"
    preconditioner: Callable[[Any, Any], Any] | None = field(default=None, compare=False)

    def trace_settings(self, request: Request, loss: Any, args: Any) -> Program | None:
        """Trace the preconditioner on flat vectors."""
        require_choice("forcing", self.forcing, _POWERS)
        if (preconditioner := self.preconditioner) is None:
            return None
        require_callable("preconditioner", preconditioner)
        layout = request.layout

        def apply(x: Array, v: Array) -> Array:
            image = jax.tree.map(jnp.asarray, preconditioner(layout.unravel(x), layout.unravel(v)))
            if Layout.of(image) != layout:
                raise ValueError("`preconditioner(x, v)` must return something shaped like `v`.")
            return ravel(image, request.dtype)

        return trace("preconditioner", apply, request.x0, request.x0)

    def first_model(self, problem: Smooth) -> Array:
        """Return a blank norm."""
        return jnp.ones((), problem.dtype)

    def update_model(self, iterate: Iterate, model: Array) -> Array:
        """Note the norm of the gradient at a start."""
        return jnp.where(iterate.move.restart, stable_norm(iterate.gradient), model)

    def forcing_term(self, iterate: Iterate, model: Array) -> Array:
        """Return the fraction of the gradient that may remain in the residual."""
        shrunk = jax.lax.stop_gradient(safe_divide(stable_norm(iterate.gradient), model))
        floor = float(jnp.finfo(shrunk.dtype).eps) ** 0.5
        return jnp.clip(shrunk ** _POWERS[self.forcing], floor, _MAX_FORCING)

    def precondition(self, iterate: Iterate) -> Operator:
        """Return the user's preconditioner at the point, or else the scaling."""
        if iterate.problem.settings is None:
            return lambda v: iterate.scale * (iterate.scale * v)
        return lambda v: iterate.problem.settings(iterate.point.x, v)
