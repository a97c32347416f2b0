"""How the variables of a fit are weighed against each other when a step is limited."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.fitting.linear_model import LinearModel
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.linalg.norms import safe_divide

# Moré keeps each column's largest norm for good, so that a fading variable cannot run away. That
# freezes it after a start whose derivatives were huge, so each step keeps only this share.
_MEMORY = 0.75

# Crossing the whole box costs at least as much as changing the residuals by this many norms.
_BOX_COST = 10


def next_scale(
    problem: LeastSquares, scale: Array, model: LinearModel, accepted: Array, overshot: Array
) -> Array:
    """Return the scale at `model`: at least its column norms, so the units do not matter.

    A variable that `overshot` its minimum has curvature that the Jacobian does not show.
    Doubling its scale holds it back without damping all the others.
    """
    memory = jnp.where(overshot, 2, jnp.where(accepted, _MEMORY, 1))
    scale = jnp.maximum(memory * scale, model.columns)
    if problem.box is None:
        return scale
    width = problem.box.upper - problem.box.lower
    return jnp.maximum(scale, safe_divide(_BOX_COST * model.length, width))


def misleading(model: LinearModel, trial: LinearModel) -> Array:
    """Mark the variables whose columns a step has changed by more than a factor of 2.

    If even a negligible step does that, the column has all but vanished, and its norm makes a leap
    look like a small step. More damping would then hold back the live variables first.
    """
    steady = (trial.columns <= 2 * model.columns) & (model.columns <= 2 * trial.columns)
    return ~steady


def restrained(model: LinearModel, trial: Array) -> Array:
    """Return a scale in which the step to `trial`, or one of the size of `x`, is a full step."""
    step, size = jnp.abs(trial - model.x), jnp.abs(model.x)
    length = jnp.where(size > 0, jnp.minimum(step, size), step)
    return lax.stop_gradient(safe_divide(model.length, length))
