"""Solutions at zero.

Iterates that tend to 0 look the same at every scale, and the same as those that tend to 1e-30. No
threshold can tell the two apart, but one evaluation at 0 itself can.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.minimization.oracle import Point, free_variables
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.minimization.smooth.record import Move
from jaxopt_lite.minimization.smooth.stopping import Scene, has_vanished


class Origin(NamedTuple):
    """Whether the next evaluation is `due` at zero, and in which variables the last one was."""

    due: Array
    zeroed: Array

    @classmethod
    def blank(cls, x: Array) -> "Origin":
        """Return the state before the first step."""
        return cls(jnp.asarray(False), jnp.zeros(x.shape, bool))

    def after(self, scene: Scene, move: Move, moved: Array) -> "Origin":
        """Ask for the evaluation once all that still moves has vanished, unless it was made."""
        vanished = has_vanished(scene)
        untried = jnp.any(vanished & ~self.zeroed & (scene.point.x != 0))
        due = moved & untried & jnp.all(vanished | (move.step == 0))
        return Origin(due, jnp.where(due, vanished, self.zeroed))

    def place(self, request: Request, x: Array) -> Array:
        """Return `x` with the vanished variables at zero. They keep their derivative."""
        return request.project(x - jnp.where(self.due & self.zeroed, lax.stop_gradient(x), 0))

    def is_solution(self, request: Request, trial: Point, move: Move) -> Array:
        """Say whether `trial` was that evaluation, and is no higher and exactly stationary."""
        stationary = jnp.all(~free_variables(request, trial) | (trial.gradient == 0))
        return self.due & stationary & (move.change <= 0)
