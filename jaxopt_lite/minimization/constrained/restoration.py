"""Feasibility restoration: where any method turns when it is stuck at an infeasible point.

It minimises the sum of the squared violations within the box, first with the rows made
comparable. If that ends short of its target it goes on in the user's own units, from a nudged
point in case it stood on a saddle. Where that ends too, the violation is locally least.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.probing import scattered
from jaxopt_lite.minimization.constrained.descent import Search, descend, primal_step
from jaxopt_lite.minimization.constrained.model import Model
from jaxopt_lite.minimization.constrained.position import Position
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.tracing.control import select

# Each restoration must get below this share of where it and all earlier ones began.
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
    def blank(cls, model: Model) -> "Restoration":
        """Return the state before any restoration."""
        search, never = Search.start(model.x.dtype), jnp.full_like(model.value, jnp.inf)
        return cls(search, model.y, never, jnp.asarray(False), search.failures)

    def begin(self, here: Position) -> "Restoration":
        """Set out from an infeasible point."""
        excess = here.problem.excess(here.model.constraints)
        target = _REDUCTION * jnp.minimum(self.target, stable_norm(excess))
        weights = safe_divide(here.scales.rows, stable_norm(here.scales.rows * excess))
        return self.blank(here.model)._replace(weights=weights, target=target)

    def multipliers(self, problem: Constrained, constraints: Array) -> Array:
        """Return the derivative of half the sum of squares in each row."""
        return self.weights * (self.weights * problem.excess(constraints))

    def accepts(self, here: Position, trial: Model) -> Array:
        """Say whether the violation fell enough."""
        old, new = (self.weights * here.problem.excess(m.constraints) for m in (here.model, trial))
        return self.search.accepts(jnp.sum((new - old) * (new + old)) / 2, self._noise(here))

    def is_done(self, here: Position) -> Array:
        """Say whether the method can take over again."""
        return stable_norm(here.excess(here.model.constraints)) <= self.target

    def propose(self, here: Position, accepted: Array) -> tuple["Restoration", Array, Array, Array]:
        """Return the state, the next point, whether to take it on trust, and whether to give up."""
        problem, model, unit = here.problem, here.model, _visible_unit(here)
        here = Position(problem, here.live, here.scales._replace(unit=unit))
        excess = problem.excess(model.constraints)
        stiffness = jnp.where(problem.equal | (excess > 0), self.weights**2, 0)
        metric = jnp.sum(model.y * excess) / unit / unit + jnp.finfo(unit.dtype).tiny ** 0.5
        y = self.multipliers(problem, here.live.constraints)
        search, x, _ = descend(here, self.search.after(accepted), y, stiffness, metric, primal_step)

        flat = jnp.abs(search.predicted) <= self._noise(here)
        gained = accepted & (jnp.abs(self.search.predicted) > _CLEAR_GAIN * self._noise(here))
        idle = jnp.where(gained, 0, self.idle) + flat
        ended = (idle >= _MAX_IDLE) | search.exhausted
        weights = jnp.full_like(excess, safe_divide(1, stable_norm(excess)))
        again = self.blank(model)._replace(
            weights=weights, target=self.target, plain=jnp.asarray(True)
        )
        nudge = _NUDGE * unit * scattered(unit.shape, unit.dtype)
        blocked = here.box.project(model.x + nudge) == model.x
        nudged = problem.request.project(here.live.x + jnp.where(blocked, -nudge, nudge))
        state = select(ended, again, self._replace(search=search, idle=idle))
        return lax.stop_gradient(state), jnp.where(ended, nudged, x), ended, ended & self.plain

    def _noise(self, here: Position) -> Array:
        return jnp.sum(jnp.abs(here.model.y) * here.scales.row_noise)


def _visible_unit(here: Position) -> Array:
    """Return units of `x` long enough to change the violation by more than its rounding.

    Far from the constraints those of a small start are not, and it would pass for a minimum.
    """
    model, products = here.model, here.products
    squares = jnp.sum(model.y * here.problem.excess(model.constraints))
    slope = products.pull_size(jnp.abs(model.y)).max()
    curvature = products.curve_size(jnp.ones_like(model.x)).max()
    distance = safe_divide(squares, slope + jnp.sqrt(jnp.abs(squares) * curvature))
    return jnp.maximum(here.scales.unit, jnp.finfo(model.x.dtype).eps ** 0.5 * distance)
