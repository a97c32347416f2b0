"""Sequential quadratic programming with a line search."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.inputs import require_choice
from jaxopt_lite.interface.result import Multipliers
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.saddle_point import product
from jaxopt_lite.minimization.constrained.iteration import Attempt
from jaxopt_lite.minimization.constrained.merit_search import MeritSearch, Search
from jaxopt_lite.minimization.constrained.model import Model
from jaxopt_lite.minimization.constrained.position import Position
from jaxopt_lite.minimization.constrained.problem import Constrained, flat_multipliers
from jaxopt_lite.minimization.constrained.sequential import quadratic_change, quadratic_slope
from jaxopt_lite.minimization.constrained.subproblem import Step, elastic_prices
from jaxopt_lite.minimization.request import Request

_EXCEED = 1.5  # a row's weight over its multiplier
_FORGET = 0.25  # the share of its last weight that a row keeps at least
_POWELL = 0.2  # the share of the model's curvature along a step that a BFGS update keeps at least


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

    def formulate(self, request: Request) -> Constrained:
        """Add the warm start to the problem."""
        guess = None if self.multipliers is None else flat_multipliers(request, self.multipliers)
        return replace(
            super().formulate(request), guess=guess, second_order=self.hessian == "exact"
        )

    def prices(self, here: Position, own: Search, last: Attempt) -> Array:
        """Outbid the multipliers."""
        return elastic_prices(here)

    def weigh(self, here: Position, own: Search, step: Step, prices: Array) -> Array:
        """Follow the multipliers, much as Powell does."""
        if self.merit == "augmented-lagrangian":
            scales = here.scales
            bid = jnp.max(jnp.abs(step.bids) / scales.weights)
            return jnp.maximum(scales.objective, bid) * scales.weights**2 / _FORGET
        weights = jnp.maximum(_EXCEED * jnp.abs(step.y), _FORGET * own.weights)
        # Without a multiplier a row still counts: else nothing keeps a step from violating it.
        least = jnp.finfo(prices.dtype).eps ** 0.25 * here.scales.objective * here.scales.rows
        weights = jnp.clip(weights, least, prices)
        gain = -self.penalty_slope(here, own._replace(step=step, weights=weights))
        cost = jnp.sum(here.model.gradient * step.x) + jnp.maximum(step.curvature, 0) / 2
        safe = jnp.minimum(jnp.maximum(weights, _EXCEED * jnp.abs(step.bids)), prices)
        return jnp.where(gain > cost, weights, safe)

    def penalty_change(self, here: Position, own: Search, rows: Array) -> Array:
        """Use the merit function of the settings."""
        if self.merit == "l1":
            return super().penalty_change(here, own, rows)
        before = here.model.constraints
        return quadratic_change(here.problem, own.step.bids, own.weights, before, rows)

    def penalty_slope(self, here: Position, own: Search) -> Array:
        """Use the merit function of the settings."""
        if self.merit == "l1":
            return super().penalty_slope(here, own)
        rows = here.model.constraints
        y = quadratic_slope(here.problem, own.step.bids, own.weights, rows)
        return jnp.sum(y * (own.step.rows - rows))

    def curvature(self, here: Position, trial: Model, fresh: Array) -> Any:
        """Return the exact Hessian, or update its approximation."""
        if self.hessian == "exact":
            return trial.hessian
        return jnp.where(fresh, 0, _damped_bfgs(here, trial))


def _damped_bfgs(here: Position, trial: Model) -> Array:
    """Apply the BFGS update, with the change of gradient damped to keep the matrix definite."""
    model, metric = here.model, here.scales.least_metric
    step = trial.x - model.x
    change = trial.gradient - model.gradient + product((trial.jacobian - model.jacobian).T, trial.y)
    along = jnp.sum(step * change)
    first = safe_divide(along, jnp.sum(step * metric * step))
    first = jnp.diag(metric * jnp.where(first > 0, first, 1))
    matrix = jnp.where(jnp.any(model.hessian != 0), model.hessian, first)
    image = product(matrix, step)
    expected = jnp.sum(step * image)
    share = safe_divide((1 - _POWELL) * expected, expected - along)
    change = jnp.where(along < _POWELL * expected, share * change + (1 - share) * image, change)
    added = jnp.outer(change, safe_divide(change, jnp.sum(step * change)))
    updated = matrix + added - jnp.outer(image, safe_divide(image, expected))
    return jnp.where(here.is_negligible(step) | ~jnp.isfinite(updated).all(), matrix, updated)
