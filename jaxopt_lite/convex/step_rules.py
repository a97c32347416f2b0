"""How an interior-point method chooses its target on the central path, and its step."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

# The path-following rule keeps every product above this fraction of their mean.
_NEIGHBOURHOOD = 1e-3
_BACKTRACKING, _TRIALS = 0.8, 24

PATIENCE = 5
"""The number of idle iterations, or of tries to sharpen a solution, after which a method stops."""


class Newton(Protocol):
    """The Newton equations at an iterate, factored."""

    @property
    def mean(self) -> Array:
        """The mean of the complementary products."""

    def direction(self, centering: Array, predictor: Any = None) -> Any:
        """Aim at `centering` times the mean, correcting for a predictor's second-order term."""

    def room(self, direction: Any) -> Array:
        """Return the step to the edge of the cone."""

    def centrality(self, length: Array, direction: Any) -> Array:
        """Return the least product over the mean, after a step."""


Rule = Callable[[Newton, Any, float], tuple[Array, Any]]


def predictor_corrector(newton: Newton, predictor: Any, reach: float) -> tuple[Array, Any]:
    """Return Mehrotra's step: centre as much as the affine `predictor` falls short."""
    shortfall = lax.stop_gradient(1 - jnp.minimum(1, newton.room(predictor)))
    # The second-order term of a predictor that is blocked at once says nothing of the real step.
    trust = jnp.minimum(1, 3 * (1 - shortfall))
    direction = newton.direction(shortfall**3, jax.tree.map(lambda v: trust * v, predictor))
    return lax.stop_gradient(jnp.minimum(1, reach * newton.room(direction))), direction


def path_following(newton: Newton, centering: Array, reach: float) -> tuple[Array, Any]:
    """Return the longest step to a fixed fraction of the mean that stays near the central path."""
    direction = newton.direction(centering)
    longest = jnp.minimum(1, reach * newton.room(direction))
    lengths = longest * _BACKTRACKING ** jnp.arange(_TRIALS, dtype=longest.dtype)
    near = jax.vmap(lambda length: newton.centrality(length, direction))(lengths) >= _NEIGHBOURHOOD
    return lax.stop_gradient(jnp.max(jnp.where(near, lengths, lengths[-1]))), direction


def is_idle(sound: Array, length: Array, mean: Array) -> Array:
    """Say whether a step broke down, was blocked at once, or had nothing left to resolve."""
    return ~sound | (length < 0.01) | (mean < jnp.finfo(mean.dtype).eps ** 2)
