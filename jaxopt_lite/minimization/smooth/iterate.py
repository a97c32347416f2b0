"""The iterate of a smooth minimization, as the methods and the termination test see it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.step import Move
from jaxopt_lite.minimization.oracle import Point
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.record import Record


class Iterate(NamedTuple):
    """Where a step starts from.

    Attributes:
        free: The variables that no bound holds back.
        gradient: The gradient in those, and zero in the others.
        size: A typical size of each variable.
    """

    problem: Smooth
    point: Point
    free: Array
    gradient: Array
    scaling: Record
    size: Array
    move: Move

    @property
    def scale(self) -> Array:
        """The unit of each variable. Each restart switches between the user's and `size`."""
        return jnp.where(self.move.restarts % 2 == 1, self.size, 1)

    @property
    def s(self) -> Array:
        """The step from the previous point to the last trial."""
        return self.move.trial.change.s

    @property
    def y(self) -> Array:
        """The change of the gradient over that step."""
        return self.move.trial.change.y

    @property
    def nit(self) -> Array:
        """The number of iterations so far."""
        return self.move.nit + self.move.moved
