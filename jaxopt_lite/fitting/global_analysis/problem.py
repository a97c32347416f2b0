"""A global fit by variable projection: least squares in the shared parameters alone.

At every trial point each curve fits its own parameters, with its own damping and termination test.
The linear model of what remains is the Schur complement of these in `J'J`, as in Kaufman (BIT 15,
1975) and Ruhe and Wedin (SIAM Review 22, 1980), whose local parameters need not be linear. No curve
then holds back another, and the number of steps does not grow with the number of curves.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.loop import Loop
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.sensitivity import as_solution
from jaxopt_lite.fitting.global_analysis.curves import Curves
from jaxopt_lite.fitting.global_analysis.elimination import Block, Local, better, fit_curves
from jaxopt_lite.fitting.global_analysis.report import report
from jaxopt_lite.fitting.global_analysis.results import GlobalFitResult
from jaxopt_lite.fitting.iterate import LONG
from jaxopt_lite.fitting.linear_model import LinearModel, Unresolved
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.interface.result import Result
from jaxopt_lite.interface.status import Status
from jaxopt_lite.linalg.linearized import solve_matrix
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.schur import schur_factor
from jaxopt_lite.tracing.control import when

# The curves' tolerance at the start and after a `LONG` step. The cost errs by its square.
_ROUGH = 1e-2


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class GlobalFit(LeastSquares):
    """The variables are the shared parameters; the local ones are `eliminated`.

    Attributes:
        curves: The model and the data.
        reported: The local parameters as the user gave them, for a curve that has no data.
        tol: The tolerance of each curve's own fit.
        loop: Its method and its limit.
    """

    result_type: ClassVar[type[Result]] = GlobalFitResult
    holds_batch: ClassVar[bool] = True

    curves: Curves
    reported: dict[str, Any]
    tol: Array
    loop: Loop = field(metadata={"static": True})

    @property
    def workspace(self) -> int:
        """The size of the data, twice."""
        return 2 * self.curves.own.data.y.size

    @property
    def is_small(self) -> bool:
        """A step holds the loops of the curves."""
        return False

    def is_valid(self) -> Array:
        """Check the curves too."""
        return super().is_valid() & self.curves.are_valid(self.start)

    def blank_model(self) -> LinearModel:
        """No curve has been fitted yet."""
        model, start = super().blank_model(), self.curves.own.start
        status = jnp.full_like(start[:, 0], Status.NONFINITE.value, jnp.int32)
        unresolved = Unresolved(model.norm, model.norm)
        return model._replace(eliminated=Local(start, status), unresolved=unresolved)

    def linearize(self, x: Array, ceiling: Array, origin: LinearModel) -> LinearModel:
        """Fit each curve from where it had converged, and pool what remains.

        Poor shared parameters can leave a curve in a poor minimum. So after a long step each also
        tries its first start again, before the shared parameters adapt to such minima.
        """
        last, first = lax.stop_gradient(origin.eliminated), self.curves.own.start
        starts = jnp.where((last.status == Status.CONVERGED.value)[:, None], last.x, first)
        is_long = origin.predicted(self, origin.to_normalised(x - origin.x)) > LONG
        is_rough = is_long | jnp.all(last.status == Status.NONFINITE.value)
        accuracy = jnp.where(is_rough, jnp.maximum(self.tol, _ROUGH), self.tol)
        fitted = partial(
            fit_curves, self.curves, x, tol=self.tol, accuracy=accuracy, loop=self.loop
        )
        blocks = fitted(starts)

        def retried() -> Block:
            return jax.vmap(better)(blocks, fitted(first))

        return self._pooled(x, when(is_long, retried, blocks), origin)

    def _pooled(self, x: Array, blocks: Block, like: LinearModel) -> LinearModel:
        factor, norms = schur_factor(blocks.factor, blocks.norms)
        is_blind = jnp.all(blocks.overflows | ~self.curves.has_data)

        def fraction(parts: Array) -> Array:
            return safe_divide(stable_norm(parts), norms[-1])

        return LinearModel(
            x=x,
            misfit=jnp.where(is_blind, jnp.nan, stable_norm(blocks.misfit)),
            norm=norms[-1],
            columns=norms[:-1],
            cosines=jnp.sum(factor[:, :-1] * factor[:, -1:], axis=0),
            influence=None if like.influence is None else fraction(blocks.influence),
            rounding=lax.stop_gradient(jnp.where(norms[-1] == 0, 1, fraction(blocks.rounding))),
            factor=factor,
            eliminated=blocks.local,
            unresolved=lax.stop_gradient(jax.tree.map(fraction, blocks.unresolved)),
        )

    def rounding_error(self, x: Array, eliminated: Any = None) -> Array:
        """Join the curves' bounds."""
        return stable_norm(self.curves.each(_rounding_error, x, eliminated.x))

    def gradient(self, x: Array, eliminated: Any = None) -> Array:
        """Return the cost's gradient, where the local parameters follow `x`.

        Its derivative is the Schur complement in the full Hessian.
        """
        units, gradients = self.curves.each(_gradient, x, self._following(x, eliminated))
        weights = lax.stop_gradient(units / jnp.max(units)) ** 2
        return jnp.sum(weights[:, None] * gradients, axis=0)

    def solve_linearized(
        self, conditions: Callable[[Array], Array], point: Array, rhs: Array
    ) -> Array:
        """Solve with that complement."""
        derivative = jax.jacfwd if self.function.code.forward else jax.jacrev
        return solve_matrix(derivative(conditions)(point), rhs)

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return all the parameters with their uncertainty, the residuals and the statistics."""
        local = self._following(solution.point, solution.extra)
        found = report(self.curves, solution.point, local, self.reported)
        return found | {"curve_status": solution.extra.status}

    def _following(self, x: Array, local: Local) -> Array:
        def follow(curve: Curves, x: Array, local: Local) -> Array:
            return as_solution(curve.alone(x, local.x), *local)

        return self.curves.map(follow, x, local)


def _rounding_error(curve: Curves, shared: Array, local: Array) -> Array:
    joint = curve.joint(shared, local)
    return joint.rounding_error(joint.x0)


def _gradient(curve: Curves, shared: Array, local: Array) -> tuple[Array, Array]:
    """Return a curve's `unit`, and in it the gradient in the shared parameters."""
    fit = curve.held(shared, local)
    unit = jnp.where(curve.has_data, fit.unit, 0).astype(shared.dtype)
    return unit, fit.gradient(shared)
