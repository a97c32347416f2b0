"""How the variables of a fit are weighed against each other when a step is limited."""

import jax.numpy as jnp
from jax import Array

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
