"""Feasibility restoration: where any method turns when it is stuck at an infeasible point.

It minimises the sum of the squared violations within the box, first with the rows made
comparable. If that ends short of its target it goes on in the user's own units, from a nudged
point in case it stood on a saddle. Where that ends too, the violation is locally least.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.probing import signed
from jaxopt_lite.minimization.constrained.descent import (
    Search,
    descend,
    primal_dual_step,
    primal_step,
)
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.point import Point
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.tracing.control import select

# Each restoration must get below this fraction of where it and all earlier ones began.
_REDUCTION = 0.1
_NUDGE = 1e-3  # of each variable's unit
_MAX_IDLE = 3
_CLEAR_GAIN = 1e3  # roundings


class Restoration(NamedTuple):
    """A restoration in flight.

    Attributes:
        weights: The factors of the rows.
        target: The norm of the user's violations at which to hand back.
        plain: Whether the rows are in the user's units.
        idle: The steps that promised no more than rounding, since the last clear gain.
    """

    search: Search
    weights: Array
    target: Array
    plain: Array
    idle: Array

    @classmethod
    def blank(cls, point: Point) -> "Restoration":
        """Return the state before any restoration."""
        search, never = Search.start(point.x.dtype), jnp.full_like(point.value, jnp.inf)
        return cls(search, point.y, never, jnp.asarray(False), search.failures)

    def begin(self, iterate: Iterate) -> "Restoration":
        """Set out from an infeasible point."""
        excess = iterate.problem.excess(iterate.point.constraints)
        target = _REDUCTION * jnp.minimum(self.target, stable_norm(excess))
        weights = safe_divide(iterate.scaling.rows, stable_norm(iterate.scaling.rows * excess))
        return self.blank(iterate.point)._replace(weights=weights, target=target)

    def multipliers(self, problem: Constrained, constraints: Array) -> Array:
        """Return the derivative of half the sum of squares in each row."""
        return self.weights * (self.weights * problem.excess(constraints))

    def accepts(self, iterate: Iterate, trial: Point) -> Array:
        """Say whether the violation fell enough."""
        old, new = (
            self.weights * iterate.problem.excess(m.constraints) for m in (iterate.point, trial)
        )
        return self.search.accepts(jnp.sum((new - old) * (new + old)) / 2, self._noise(iterate))

    def is_done(self, iterate: Iterate) -> Array:
        """Say whether the method can take over again."""
        return stable_norm(iterate.excess(iterate.point.constraints)) <= self.target

    def propose(
        self, iterate: Iterate, accepted: Array
    ) -> tuple["Restoration", Array, Array, Array]:
        """Return the state, the next point, whether to take it on trust, and whether to give up."""
        problem, point, unit = iterate.problem, iterate.point, _visible_unit(iterate)
        iterate = Iterate(problem, iterate.live, iterate.scaling._replace(unit=unit))
        excess = problem.excess(point.constraints)
        stiffness = jnp.where(problem.equal | (excess > 0), self.weights**2, 0)
        metric = jnp.sum(point.y * excess) / unit / unit + jnp.finfo(unit.dtype).tiny ** 0.5
        y = self.multipliers(problem, iterate.live.constraints)
        step = primal_step if problem.stages is None else primal_dual_step
        search, x, _ = descend(iterate, self.search.after(accepted), y, stiffness, metric, step)

        flat = jnp.abs(search.predicted) <= self._noise(iterate)
        gained = accepted & (jnp.abs(self.search.predicted) > _CLEAR_GAIN * self._noise(iterate))
        idle = jnp.where(gained, 0, self.idle) + flat
        ended = (idle >= _MAX_IDLE) | search.exhausted
        weights = jnp.full_like(excess, safe_divide(1, stable_norm(excess)))
        again = self.blank(point)._replace(
            weights=weights, target=self.target, plain=jnp.asarray(True)
        )
        nudge = _NUDGE * unit * signed(unit)
        blocked = iterate.box.project(point.x + nudge) == point.x
        nudged = problem.request.project(iterate.live.x + jnp.where(blocked, -nudge, nudge))
        state = select(ended, again, self._replace(search=search, idle=idle))
        return lax.stop_gradient(state), jnp.where(ended, nudged, x), ended, ended & self.plain

    def _noise(self, iterate: Iterate) -> Array:
        return jnp.sum(jnp.abs(iterate.point.y) * iterate.scaling.row_noise)


def _visible_unit(iterate: Iterate) -> Array:
    """Return units of `x` long enough to change the violation by more than its rounding.

    Far from the constraints those of a small start are not, and it would pass for a minimum.
    """
    point, products = iterate.point, iterate.products
    squares = jnp.sum(point.y * iterate.problem.excess(point.constraints))
    slope = products.abs_vjp(jnp.abs(point.y)).max()
    curvature = products.abs_hvp(jnp.ones_like(point.x)).max()
    distance = safe_divide(squares, slope + jnp.sqrt(jnp.abs(squares) * curvature))
    return jnp.maximum(iterate.scaling.unit, jnp.finfo(point.x.dtype).eps ** 0.5 * distance)
