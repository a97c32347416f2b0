"""The best iterate so far, which a failed solve returns.

No constrained method improves at every step, and two points may each be better in one respect. The
exact penalty function decides: the objective plus each violation at a price above the multipliers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.minimization.constrained.model import Model
from jaxopt_lite.minimization.constrained.optimality import Errors
from jaxopt_lite.minimization.constrained.position import Position
from jaxopt_lite.minimization.constrained.problem import Active, Constrained

_OUTBID = 2.0  # the price of a violation over the largest multiplier


class Incumbent(NamedTuple):
    """An iterate, with what a result reports of it and what it is compared by.

    Attributes:
        y: The multipliers of the active rows, and zeros for the others.
        excess: Each row's violation beyond rounding.
    """

    x: Array
    y: Array
    active: Active
    optimality: Array
    value: Array
    excess: Array

    @classmethod
    def blank(cls, problem: Constrained, model: Model) -> "Incumbent":
        """Return a start that is yet to be evaluated, and that any point beats."""
        nowhere, worst = jnp.zeros(model.x.shape, bool), jnp.full_like(model.value, jnp.inf)
        active = Active(jnp.asarray(problem.equal), nowhere, nowhere)
        return cls(model.x, model.y, active, worst, worst, model.y)

    @classmethod
    def at(cls, here: Position, errors: Errors) -> "Incumbent":
        """Describe the position."""
        y, excess = jnp.where(errors.active.rows, errors.y, 0), here.excess(here.model.constraints)
        return cls(here.live.x, y, errors.active, errors.worst, here.model.value, excess)

    def beats(self, other: "Incumbent", here: Position) -> Array:
        """Say whether this point is better than `other` by more than rounding."""
        scales = here.scales
        bid = jnp.max(jnp.maximum(jnp.abs(self.y), jnp.abs(other.y)) / scales.weights)
        price = jnp.maximum(_OUTBID * bid, scales.objective)
        penalty = price * jnp.sum(scales.weights * (other.excess - self.excess))
        return ~(other.value - self.value + penalty <= scales.noise)  # an overflow loses too
