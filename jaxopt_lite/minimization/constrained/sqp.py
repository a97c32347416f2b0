"""Sequential quadratic programming with a line search.

The iteration is in `merit_search`. This file sets its penalties and its Hessian.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.interface.inputs import require_choice
from jaxopt_lite.interface.result import Multipliers
from jaxopt_lite.linalg.cholesky import product
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.merit_search import MeritSearch, Search
from jaxopt_lite.minimization.constrained.point import Point
from jaxopt_lite.minimization.constrained.problem import Constrained, flat_multipliers
from jaxopt_lite.minimization.constrained.sequential import quadratic_change, quadratic_slope
from jaxopt_lite.minimization.constrained.subproblem import QPStep, elastic_penalties
from jaxopt_lite.minimization.request import Request

_EXCEED = 1.5  # a row's weight over its multiplier
_FORGET = 0.25  # the fraction of its last weight that a row keeps at least
_POWELL = 0.2  # the least fraction of the model's curvature along a step that a BFGS update keeps


@register("minimize")
@dataclass(frozen=True)
class SQP(MeritSearch):
    """Steps from a quadratic model under linearised constraints, with a line search: `"sqp"`.

    The subproblem is elastic, so it has a solution even where the linearised constraints have
    none. A second-order correction keeps full steps near the solution. Pick this method for a good
    start, such as the solution of a nearby problem, or for an exact active set.

    Attributes:
        hessian: `"exact"`, or `"bfgs"` for Powell's damped update, which needs no second
            derivatives.
        merit: `"l1"` or `"augmented-lagrangian"`.
        multipliers: A warm start: the `multipliers` of an earlier result, whose `x` is then `x0`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> def solve(x0, level, method):
        ...     return jl.minimize(sum, x0, leq=lambda x: x @ x - level, method=method)
        >>> cold = solve([3.0, 0.0], 2.0, "sqp")
        >>> warm = solve(cold.x, 2.02, jl.SQP(multipliers=cold.multipliers))
        >>> print(f"{cold.fun:.3f} {warm.fun:.3f} {warm.nit < cold.nit}")
        -2.000 -2.010 True

    References:
        J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, 2006, chapter 18.
        M. J. D. Powell, A fast algorithm for nonlinearly constrained optimization calculations,
        1978.
    """

    name: ClassVar[str] = "sqp"

    hessian: Literal["exact", "bfgs"] = "exact"
    merit: Literal["l1", "augmented-lagrangian"] = "l1"
    multipliers: Multipliers | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        require_choice("hessian", self.hessian, ("exact", "bfgs"))
        require_choice("merit", self.merit, ("l1", "augmented-lagrangian"))

    @property
    def takes_stages(self) -> bool:
        """A BFGS matrix is dense."""
        return self.hessian == "exact"

    def formulate(self, request: Request) -> Constrained:
        """Add the warm start to the problem."""
        guess = None if self.multipliers is None else flat_multipliers(request, self.multipliers)
        return replace(
            super().formulate(request), guess=guess, second_order=self.hessian == "exact"
        )

    def penalties(self, iterate: Iterate, control: Search) -> Array:
        """Stay above the multipliers."""
        return elastic_penalties(iterate)

    def weigh(self, iterate: Iterate, control: Search, step: QPStep, penalties: Array) -> Array:
        """Follow the multipliers, much as Powell does."""
        if self.merit == "augmented-lagrangian":
            scales = iterate.scaling
            largest = jnp.max(jnp.abs(step.qp_y) / scales.weights)
            return 4 * jnp.maximum(scales.objective, largest) * scales.weights**2
        weights = jnp.maximum(_EXCEED * jnp.abs(step.y), _FORGET * control.weights)
        # Without a multiplier a row still counts: else nothing keeps a step from violating it.
        least = precision(penalties) ** 0.25 * iterate.scaling.objective * iterate.scaling.rows
        weights = jnp.clip(weights, least, penalties)
        gain = -self.penalty_slope(iterate, control._replace(step=step, weights=weights))
        cost = jnp.sum(iterate.point.gradient * step.x) + jnp.maximum(step.curvature, 0) / 2
        safe = jnp.minimum(jnp.maximum(weights, _EXCEED * jnp.abs(step.qp_y)), penalties)
        return jnp.where(gain > cost, weights, safe)

    def penalty_change(self, iterate: Iterate, control: Search, rows: Array) -> Array:
        """Use the merit function of the settings."""
        if self.merit == "l1":
            return super().penalty_change(iterate, control, rows)
        before = iterate.point.constraints
        return quadratic_change(iterate.problem, control.step.qp_y, control.weights, before, rows)

    def penalty_slope(self, iterate: Iterate, control: Search) -> Array:
        """Use the merit function of the settings."""
        if self.merit == "l1":
            return super().penalty_slope(iterate, control)
        rows = iterate.point.constraints
        y = quadratic_slope(iterate.problem, control.step.qp_y, control.weights, rows)
        return jnp.sum(y * (control.step.rows - rows))

    def update_hessian(self, origin: Iterate, trial: Point, restart: Array) -> Any:
        """Return the exact Hessian, or update its approximation."""
        if self.hessian == "exact":
            return super().update_hessian(origin, trial, restart)
        return jnp.where(restart, 0, _damped_bfgs(origin, trial))


def _damped_bfgs(origin: Iterate, trial: Point) -> Array:
    """Return `B - B s s'B / s'Bs + r r' / s'r`, for `r = theta y + (1 - theta) B s`.

    `theta` keeps `s'r >= 0.2 s'Bs`, and so the matrix definite. Nocedal and Wright, procedure 18.2.
    """
    point, metric = origin.point, origin.scaling.least_metric
    s = trial.x - point.x
    y = trial.gradient - point.gradient + product((trial.jacobian - point.jacobian).T, trial.y)
    sy = jnp.sum(s * y)
    first = safe_divide(sy, jnp.sum(s * metric * s))
    first = jnp.diag(metric * jnp.where(first > 0, first, 1))
    B = jnp.where(jnp.any(point.hessian != 0), point.hessian, first)
    Bs = product(B, s)
    sBs = jnp.sum(s * Bs)
    theta = jnp.where(sy < _POWELL * sBs, safe_divide((1 - _POWELL) * sBs, sBs - sy), 1)
    r = theta * y + (1 - theta) * Bs
    updated = B + jnp.outer(r, safe_divide(r, jnp.sum(s * r))) - jnp.outer(Bs, safe_divide(Bs, sBs))
    return jnp.where(origin.is_negligible(s) | ~jnp.isfinite(updated).all(), B, updated)
