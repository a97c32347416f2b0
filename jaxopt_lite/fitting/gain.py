"""How well a step of a fit kept the promise of its linear model."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.fitting.linear_model import LinearModel
from jaxopt_lite.linalg.norms import safe_divide

NO_GAIN = -2.0
"""The gain of a trial point that is not finite. All others lie within [-1, 2]."""

MIN_GAIN = 1e-4
"""A step is kept if the cost fell by this share of the prediction."""

POOR_GAIN = 0.25
"""Below this share, the model was trusted too far."""

GOOD_GAIN = 0.75
"""Above this share, the model could have been trusted further."""

BOLD = 1e-2
"""A step is bold if it promises this share of the cost."""

NOISE_MARGIN = 5
"""A step that promises at most this many times the cost's rounding error is negligible."""

# A bold step may not shrink a column, relative to the residuals, by more than this factor.
_COLLAPSE = 1e-3


def gain_ratio(model: LinearModel, trial: LinearModel, predicted: Array) -> Array:
    """Return the actual decrease over the predicted one.

    Adding the cost's rounding error to both sends the ratio to 1 where the cost can no longer
    tell. The iteration then follows the gradient, which is accurate to twice as many digits.
    """
    actual, noise = reduction(model, trial), cost_noise(model)
    gain = safe_divide(jnp.maximum(actual, -1 - predicted) + noise, predicted + noise)
    # A leap onto a plateau, as of a decay rate to infinity, may lower the cost, but from there
    # the variable cannot be brought back. It counts as a failure.
    shrunk = trial.columns < _COLLAPSE * safe_divide(trial.length, model.length) * model.columns
    trapped = (predicted > BOLD) & jnp.any(shrunk)
    return jnp.where((predicted + noise > 0) & ~trapped, jnp.clip(gain, -1, 2), -1)


def reduction(model: LinearModel, trial: LinearModel) -> Array:
    """Return how far the cost falls from `model` to `trial`, as a share of `|r|^2 / 2`."""
    inverse = safe_divide(1, model.length)
    return ((model.misfit - trial.misfit) * inverse) * ((model.misfit + trial.misfit) * inverse)


def cost_noise(model: LinearModel) -> Array:
    """Return the cost's rounding error, as a share of `|r|^2 / 2`."""
    eps = jnp.finfo(model.x.dtype).eps
    return 2 * model.rounding + 4 * eps * (model.misfit * safe_divide(1, model.length)) ** 2
