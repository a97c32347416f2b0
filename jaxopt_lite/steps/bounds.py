"""Steps within bounds: a variable that would leave the box stops at it, and the others adapt.

Stopping short of the bounds, as interior methods do, leaves more of the fits of
`benchmarks.bounded_fits` above SciPy's cost than below.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.tracing.control import bounded_loop, select


class Bounded(NamedTuple):
    """A point in the box, and the reduction that the model predicts there."""

    x: Array
    predicted: Array


def free_variables(box: Box | None, x: Array, gradient: Array) -> Array:
    """Mark the variables that no bound holds back."""
    if box is None:
        return jnp.ones(x.shape, bool)
    at_lower, at_upper = box.binding(x, gradient)
    return ~(at_lower | at_upper)


def projected_gradient(box: Box | None, x: Array, gradient: Array) -> Array:
    """Return the gradient in the free variables, and zero in the others."""
    return jnp.where(free_variables(box, x, gradient), gradient, 0)


def step_within_bounds(
    box: Box,
    x: Array,
    free: Array,
    solve: Callable[[Array, Array], Array],
    predict: Callable[[Array], Array],
    fallback: Bounded,
    passes: int = 2,
    reversible: bool = False,
) -> Bounded:
    """Return the best of `fallback` and the projected steps of a few passes.

    Each pass holds the variables that the last one drove out of the box (Lin and Moré, SIAM J.
    Optim. 9, 1999). Two passes are written out, and more make a loop.

    Args:
        box: The bounds.
        x: The iterate.
        free: The variables that may move.
        solve: `solve(free, held)` is the step in the `free` variables if the others move by `held`.
        predict: Returns the model's reduction at a point.
        fallback: The point to beat.
        passes: The most solves.
        reversible: Whether reverse mode has to pass through the loop.
    """

    def resolve(state: Any) -> Any:
        best, free, held, _ = state
        aim = jnp.where(free, x + solve(free, held - x), held)
        trial = box.project(aim)
        blocked, predicted = trial != aim, predict(trial)
        best = select(predicted >= best.predicted, Bounded(trial, predicted), best)
        return best, free & ~blocked, jnp.where(blocked, trial, held), jnp.any(blocked)

    first = (fallback, free, x, jnp.asarray(True))
    if passes == 2:
        return resolve(resolve(first))[0]
    return bounded_loop(lambda state: state[3], resolve, first, passes, reversible)[0]
