"""Curves that pass from one level to another."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_lite.fitting.models.curve import Axis, Curve
from jaxopt_lite.fitting.models.guarded import (
    floats,
    in_widths,
    inverse_unit,
    least_width,
    log_size,
)
from jaxopt_lite.fitting.models.model import guessed_by
from jaxopt_lite.fitting.models.search import Search, between

# In spans of the data: how far outside them a midpoint may be, and the widths that they can show.
_MARGIN, _NARROWEST, _WIDEST = 0.25, math.log(1e-7), 0.0
_STEPS = 4
# The centres lie between these quantiles of the points, in 96ths. A step near an end looks like an
# exponential from any other centre, so the ends get one more.
_PARTS = 96
_QUANTILES = np.array([0, 1, *range(8, _PARTS, 8), _PARTS - 1, _PARTS], np.int32)
# Each centre is tried at these fractions of the way, in logarithms, from a step that is complete
# between two quantiles of the points to one that takes their whole range.
_LEVELS = np.array([0.0, 0.5, 1.0])
_WIDTHS_IN_A_STEP = 6  # from 5% to 95% of the way


def _find_step(curve: Curve, axis: Axis) -> tuple[Array, Array, Array, Array]:
    """Return the amplitude, centre, width and offset of about the best logistic curve."""
    search = Search(
        curve,
        lambda center, width: [jax.nn.sigmoid((axis.u - center) * jnp.exp(-width))],
        (-_MARGIN, _NARROWEST),
        (1 + _MARGIN, _WIDEST),
    )
    last = jnp.maximum(jnp.sum(axis.kept, dtype=np.int32) - 1, 0)
    quantiles = axis.sorted()[(_QUANTILES * last + _PARTS // 2) // _PARTS]
    centers, gaps = (quantiles[1:] + quantiles[:-1]) / 2, quantiles[1:] - quantiles[:-1]
    steepest = jnp.log(jnp.where(gaps > 0, gaps, 1 / len(gaps)))
    widths = steepest[None] * (1 - _LEVELS[:, None]).astype(gaps.dtype)
    nodes = search.grid(centers[None], widths - math.log(_WIDTHS_IN_A_STEP))
    # Noisy data have a minimum for a sharp step and another for a slow one, so refine each level.
    level = np.repeat(_LEVELS, len(centers))
    best = search.refine([nodes.best(level == value) for value in _LEVELS], _STEPS)
    (offset, amplitude), (center, width) = search.in_units(best), best.theta
    return amplitude, axis.at(center), axis.span * jnp.exp(width), offset


def _guess_logistic(curve: Curve, x: Array) -> Sequence[Array]:
    return _find_step(curve, Axis.of(x, curve.kept))


def _guess_hill(curve: Curve, x: Array) -> Sequence[Array]:
    amplitude, center, width, offset = _find_step(curve, Axis.logarithmic(x, curve.kept))
    return amplitude, jnp.exp(center), 1 / width, offset


def _guess_michaelis_menten(curve: Curve, x: Array) -> Sequence[Array]:
    axis = Axis.logarithmic(x, curve.kept)
    # Two decades outside the data, the curve is a line or a step to within one per cent.
    lower, upper = axis.low - math.log(100), axis.low + axis.span + math.log(100)
    search = Search(curve, lambda km: [_saturation(x, jnp.exp(km))], [lower], [upper])
    best = search.refine([search.grid(between(lower, upper, 12)).best()], 2)
    offset, vmax = search.in_units(best)
    return vmax, jnp.exp(best.theta[0]), offset


def _saturation(x: Array, km: Array) -> Array:
    total = km + jnp.abs(x)
    unit = inverse_unit(total)
    return x * unit / jnp.where(x == 0, 1, total * unit)


@guessed_by(_guess_logistic)
def logistic(
    x: Any, amplitude: ArrayLike, center: ArrayLike, sigma: ArrayLike, offset: ArrayLike
) -> Array:
    """Return `offset + amplitude / (1 + exp(-(x - center) / sigma))`, lmfit's logistic step.

    The guess has `sigma > 0`, so the curve passes from `offset` to `offset + amplitude`. For
    `x = log10(dose)` it is `hill`, with `center = log10(ec50)` and `sigma = 1 / (slope ln 10)`.
    """
    x, amplitude, center, sigma, offset = floats(x, amplitude, center, sigma, offset)
    return offset + amplitude * jax.nn.sigmoid(in_widths(x - center, sigma))


@guessed_by(_guess_hill)
def hill(
    x: Any, amplitude: ArrayLike, ec50: ArrayLike, slope: ArrayLike, offset: ArrayLike
) -> Array:
    """Return `offset + amplitude * |x|^slope / (ec50^slope + |x|^slope)`, for doses `x`.

    The guess has `slope > 0`, so `offset` is the response at a dose of 0, and an inhibitor has a
    negative `amplitude`. For `ec50 <= 0` the curve is constant. That fits no better than the
    guess, so a fit needs no bound to keep `ec50` positive.
    """
    x, amplitude, ec50, slope, offset = floats(x, amplitude, ec50, slope, offset)
    is_valid = ~(ec50 < least_width(ec50))
    ec50 = jnp.where(is_valid, ec50, 1)
    # The logarithm of the ratio keeps its digits in any unit. Where that overflows, the
    # difference of logarithms has none to lose.
    unit = inverse_unit(ec50)
    is_moderate = jnp.abs(log_size(x) + jnp.log(unit)) < 0.5 * math.log(jnp.finfo(x.dtype).max)
    logarithm = jnp.where(
        is_moderate, log_size(jnp.where(is_moderate, x, 0) * unit), log_size(x) + jnp.log(unit)
    ) - jnp.log(ec50 * unit)
    limit = (1 + jnp.sign(lax.stop_gradient(slope))) / 2
    fraction = jnp.where(x == 0, 1 - limit, jax.nn.sigmoid(slope * logarithm))
    return offset + amplitude * jnp.where(is_valid, fraction, limit)


@guessed_by(_guess_michaelis_menten)
def michaelis_menten(x: Any, vmax: ArrayLike, km: ArrayLike, offset: ArrayLike) -> Array:
    """Return `offset + vmax * x / (km + |x|)`.

    For `km <= 0`, where the formula has a pole, the curve is constant. That fits no better than
    the guess, so a fit needs no bound to keep `km` positive.
    """
    x, vmax, km, offset = floats(x, vmax, km, offset)
    is_valid = ~(km <= 0)
    return offset + vmax * jnp.where(is_valid, _saturation(x, jnp.where(is_valid, km, 1)), 1)
