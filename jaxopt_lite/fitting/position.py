"""Steps of a fit that respect its bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.fitting.linear_model import LinearModel
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.linalg.norms import safe_divide


class Position(NamedTuple):
    """Where a step starts from.

    `free` marks the variables that no bound holds back, and `on_plateau` says that a vanished
    column has stalled the fit before.
    """

    problem: LeastSquares
    model: LinearModel
    scale: Array
    free: Array | None
    on_plateau: Array

    @property
    def metric(self) -> Array:
        """The scale, in normalised units."""
        return jnp.minimum(safe_divide(self.scale, self.model.columns, 1), self._largest)

    @property
    def _largest(self) -> float:
        """The metric that stands for infinity. Its square, times a damping, is still in range."""
        return float(jnp.finfo(self.scale.dtype).max) ** 0.25

    @property
    def _frozen(self) -> Array:
        """The variables on a plateau that even the largest metric cannot keep from leaping.

        Elsewhere such a metric is the memory of a huge start, and its variable has to move.
        """
        return self.on_plateau & (self.metric >= self._largest)

    def solve(self, damping: Array, share: Array | float = 1.0) -> Array:
        """Return `share` of the damped step. A variable that would leave the box stops at it."""
        problem, model = self.problem, self.model
        damping = jnp.where(self._frozen, jnp.maximum(damping, self._largest), damping)
        step = share * model.solve(problem, damping, self.free)
        if self.free is None or problem.box is None:
            return step
        target = model.x + model.to_step(step)
        stopped = problem.project(target)
        blocked = (target < problem.box.lower) | (target > problem.box.upper)
        # Solving again lets the other variables make up for the blocked ones. Those overshoot
        # in the result, so that rounding cannot leave them just short of their bound.
        given = jnp.where(blocked, model.to_normalised(stopped - model.x), 0)
        rest = share * model.solve(problem, damping, self.free & ~blocked, given / share)
        return jnp.where(blocked, step, rest)

    def arrive(self, step: Array) -> tuple[Array, Array]:
        """Return the point in the box that a step leads to, and the decrease to expect there."""
        model = self.model
        point = self.problem.project(model.x + model.to_step(step))
        point = jnp.where(jnp.isfinite(point) & ~self._frozen, point, model.x)
        return point, model.decrease(self.problem, model.to_normalised(point - model.x))


def free_variables(problem: LeastSquares, model: LinearModel) -> Array | None:
    """Mark the variables that no bound holds back; `None` without bounds."""
    if problem.box is None:
        return None
    at_lower, at_upper = problem.box.binding(model.x, model.cosines)
    return ~(at_lower | at_upper)
