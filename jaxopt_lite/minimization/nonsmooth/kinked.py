"""The problem of a function with kinks, known only by its values and subgradients."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.interface.status import Status
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.minimization.nonsmooth.kinks import find_pieces
from jaxopt_lite.minimization.oracle import Point, evaluate
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.record import is_unbounded
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.steps.scaling import typical_size
from jaxopt_lite.tracing.manual_axes import varying

# The implicit rule takes some 4 n^2 products with the Hessian.
_MAX_DIFFERENTIATED = 200
_MAX_SUSPECTED = 50  # where a kink is only possible, that is worth it for fewer variables
# A search by values places a minimum to the root of the precision, give or take this factor.
_BY_VALUES = 10


class Blur(NamedTuple):
    """What the implicit rule needs beside the point.

    Attributes:
        radius: A distance in each variable that exceeds the error of the solution.
        converged: Whether the point is known to be stationary.
        ridge: A small curvature to add, which picks the least of many derivatives.
    """

    radius: Array
    converged: Array
    ridge: Array

    @classmethod
    def of(cls, progress: Progress, radius: Array, ridge: Any = 0.0) -> "Blur":
        """Return that of a solve's last point. Under `shard_map`, even its constants must vary."""
        converged = progress.status == Status.CONVERGED.value
        return varying(cls(radius, converged, jnp.asarray(ridge, radius.dtype)))


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Piecewise(Smooth):
    """A problem whose minimum may lie at a kink, if its solution comes with a `Blur`."""

    def blur(self, sizes: Array, progress: Progress) -> Blur | None:
        """Return the blur of a point found by values; `None` if the smooth rule is to serve.

        It does where there can be no kink, or sampling the gradient would cost too much.
        """
        code = self.request.objective.code
        costly = len(sizes) > _MAX_SUSPECTED or code.has_callback
        if costly or not code.may_kink:
            return None
        radius = _BY_VALUES * precision(sizes) ** 0.5 * sizes
        return Blur.of(progress, radius)

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the variables, the objective and, under bounds, their multipliers."""
        if solution.extra is None:
            return super().report(solution)
        fields, pull = self.request.report(solution.point), solution.cache
        if not self.request.has_bounds:
            return fields
        if pull is None:
            held, slope, _ = self._balance(solution.point, lax.stop_gradient(solution))
            pull = jnp.where(held, slope, 0)
        lower, upper = jnp.where(pull > 0, pull, 0), jnp.where(pull < 0, -pull, 0)
        return fields | self.bound_fields(lower, upper)

    def conditions(self, point: Array, solution: Solution) -> Array:
        """Return the conditions of `kinks`, and the distance from the active bounds."""
        if solution.extra is None:
            return super().conditions(point, solution)
        return self._balance(point, solution)[2]

    def _balance(self, x: Array, solution: Solution) -> tuple[Array, Array, Array]:
        """Return the variables that bounds hold, the shortest subgradient, and the conditions."""
        at, (radius, converged, ridge), box = solution.point, solution.extra, self.request.full_box
        if len(x) > _MAX_DIFFERENTIATED:
            raise ValueError(
                f"This `method` differentiates solutions of up to {_MAX_DIFFERENTIATED} variables, "
                f"not {len(x):,}: use 'proximal-gradient' with the kinks as its `prox`."
            )
        bound = jnp.where(at - box.lower <= box.upper - at, box.lower, box.upper)
        pieces = find_pieces(self.request.objective, at, radius, jnp.abs(at - bound))
        bound = jnp.where(pieces.held, bound, 0)
        pinned = jnp.where(pieces.held, at + (bound - lax.stop_gradient(bound)), x)
        slope, across = pieces.balance(self.request.objective, pinned)
        along = (slope + ridge * (pinned - at)) * (pieces.radius / pieces.unit)
        conditions = jnp.where(pieces.held, x - pinned, along + across)
        return pieces.held, slope, conditions * jnp.where(converged & pieces.missed, jnp.nan, 1)


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Kinked(Piecewise):
    """Minimise a piecewise smooth function within a box."""

    def evaluate(self, x: Array) -> Point:
        """Return the value and a subgradient."""
        if self.is_unrolled:
            raise ValueError(
                "`diff='unroll'` does not suit a method that steps by subgradients, since the "
                "derivatives of its iterates do not converge: leave `diff` out."
            )
        return evaluate(self.request, x)

    def is_unbounded(self, point: Point, gain: Array) -> Array:
        """Say whether the objective keeps falling as `x` runs away."""
        return is_unbounded(self.request, point, gain)

    def solution(
        self, progress: Progress, reach: Array, pull: Array, fraction: float, ridge: Any = 0.0
    ) -> Solution:
        """Close a solve whose error is below `fraction` of `x`. The bounds hold `pull` back."""
        x, sizes = progress.x, typical_size(reach, self.request.start)
        fraction, largest = max(fraction, precision(x) ** 0.5), jnp.max(jnp.abs(x))
        largest = jnp.where(largest > precision(x) ** 0.75 * jnp.max(sizes), largest, jnp.inf)
        return Solution(x, Blur.of(progress, fraction * jnp.minimum(sizes, largest), ridge), pull)


@dataclass(frozen=True)
class KinkedMethod(MinimizeMethod):
    """A method for a `fun` with kinks. It takes JAX's gradient there for a subgradient."""

    takes_bounds: ClassVar[bool] = True
    exempt: ClassVar[Mapping[str, str]] = {
        "unroll": "The iterates hop across kinks, so their derivatives have no limit."
    }

    def formulate(self, request: Request) -> Kinked:
        """Return the problem."""
        self.check(request)
        return Kinked(request=request)
