"""The semismooth Newton method for complementarity problems."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import register
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.roots.dense import DenseMethod, Linearization
from jaxopt_lite.roots.method import Point
from jaxopt_lite.roots.problem import Equations

# The iteration would reach a bound only in the limit. A variable is put on it once its scaled
# distance is this fraction of the scaled residual that pushes it there.
_LANDING = 1e-3

# A residual is scaled by all of its terms, of which its own variable's is but a part. Distances
# from the bounds are weighed down to match, or the steps would heed the bounds too late.
_GAP_WEIGHT = 0.1


@register("root")
@dataclass(frozen=True)
class SemismoothNewton(DenseMethod):
    """Newton's method for a complementarity problem: `"semismooth-newton"`.

    It finds `lower <= x <= upper` such that each `F[i]` is zero, or positive with `x[i]` on its
    lower bound, or negative with `x[i]` on its upper. Contact, obstacle and market problems have
    this form. The Fischer-Burmeister function turns it into equations whose squared norm is
    smooth, and those are solved as by `"newton"`, without leaving the bounds.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> result = jl.root(lambda x: x - jnp.array([2.0, -3.0]), [1.0, 1.0], lower=0.0)
        >>> print("{:.3f} {:.3f}".format(*result.x), "{:.3f}".format(result.fun[1]))
        2.000 0.000 3.000

    References:
        T. De Luca, F. Facchinei and C. Kanzow, A semismooth equation approach to the solution of
        nonlinear complementarity problems, Math. Programming 75, 1996.
    """

    name: ClassVar[str] = "semismooth-newton"

    @property
    def differentiates_trials(self) -> bool:
        """Every trial point is evaluated with its Jacobian."""
        return True

    def prepare(self, problem: Equations) -> tuple[Method, Equations]:
        """Read the bounds as those of a complementarity problem."""
        return super().prepare(replace(problem, complementary=True))

    def system(self, problem: Equations, model: Linearization, point: Point) -> tuple[Array, Any]:
        """Join each equation with its upper bound and then its lower, and apply the chain rule."""
        values, jacobian = super().system(problem, model, point)
        if problem.box is None:
            return values, jacobian
        below, above = _gaps(problem, model, point.x)
        inner, by_above, by_value = _fischer_burmeister(above, -values)
        outer, by_below, by_inner = _fischer_burmeister(below, -inner)
        if jacobian is None:
            return outer, None
        diagonal = jnp.diag((by_below + by_inner * by_above) / _lengths(model))
        return outer, diagonal + (by_inner * by_value)[:, None] * jacobian

    def land(self, problem: Equations, model: Linearization, point: Point, step: Array) -> Array:
        """Stop at the bounds, and close what little is left of the way to one that will bind."""
        x = problem.project(point.x + step)
        if problem.box is None or point.jacobian is None:
            return x
        push = _LANDING * model.weights * (point.values + point.jacobian @ (x - point.x))
        below, above = _gaps(problem, model, x)
        # No further than the step itself, or a shrinking radius would not shorten the move.
        reach = 2 * jnp.abs(step) / _lengths(model)
        x = jnp.where(below <= jnp.minimum(push, reach), problem.box.lower, x)
        return jnp.where(above <= jnp.minimum(-push, reach), problem.box.upper, x)


def _lengths(model: Linearization) -> Array:
    return model.sizes / _GAP_WEIGHT


def _gaps(problem: Equations, model: Linearization, x: Array) -> tuple[Array, Array]:
    """Return the scaled distances from the lower and the upper bounds."""
    assert problem.box is not None
    return (x - problem.box.lower) / _lengths(model), (problem.box.upper - x) / _lengths(model)


def _fischer_burmeister(gap: Array, value: Array) -> tuple[Array, Array, Array]:
    """Return `a + b - hypot(a, b)` and its two slopes. It is 0 where `min(a, b)` is."""
    far = gap > jnp.finfo(gap.dtype).max ** 0.5  # no bound: the limit is `value`
    gap = jnp.where(far, 1, gap)
    radius, total = stable_norm(jnp.stack([gap, value], axis=-1)), gap + value
    # The second form is the same number, without the cancellation.
    joined = jnp.where(total > 0, 2 * value * safe_divide(gap, total + radius), total - radius)
    by_gap, by_value = 1 - safe_divide(gap, radius), 1 - safe_divide(value, radius)
    return jnp.where(far, value, joined), jnp.where(far, 0, by_gap), jnp.where(far, 1, by_value)
