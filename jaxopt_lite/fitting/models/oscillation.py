"""The damped sine."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_lite.fitting.models.curve import Axis, Curve
from jaxopt_lite.fitting.models.guarded import floats, scaled_exp
from jaxopt_lite.fitting.models.model import guessed_by
from jaxopt_lite.fitting.models.periodogram import highest_frequency, spectral_peaks
from jaxopt_lite.fitting.models.rates import Rates
from jaxopt_lite.fitting.models.search import FEW_POINTS, Search

# The envelopes that are tried, in e-folds over the data. Negative ones grow.
_ENVELOPES = np.arcsinh([-6.0, -2.0, 0.0, 2.0, 5.0, 12.0, 30.0])
_SLOWEST = 0.5  # radians over the data: anything slower is a parabola
_STEPS = 4


def _guess_damped_sine(curve: Curve, x: Array) -> Sequence[Array]:
    axis = Axis.of(x, curve.kept)
    rates, highest = Rates.of(curve, axis), highest_frequency(axis)

    def shapes(frequency: Array, theta: Array) -> list[Array]:
        envelope, angle = rates.envelope(theta), frequency * axis.u
        return [envelope * jnp.sin(angle), envelope * jnp.cos(angle)]

    search = Search(curve, shapes, (_SLOWEST, rates.lower), (highest, rates.upper))
    envelopes = jnp.asarray(_ENVELOPES, x.dtype)
    # The envelope that is most like the size of the deviations, by the cosine between them.
    trials = [jnp.where(curve.kept, rates.envelope(theta), 0) for theta in envelopes]
    cosines = jnp.stack([jnp.sum(e * jnp.abs(curve.y)) / jnp.sqrt(jnp.sum(e * e)) for e in trials])
    envelope = rates.envelope(envelopes[jnp.argmax(cosines)])

    # Few points leave aliases that are as high as the true peak, until the envelope is fitted.
    count = 6 if x.size <= FEW_POINTS else 2
    peaks = spectral_peaks(curve, axis, envelope, highest, count)
    nodes = search.grid(peaks[:, None], envelopes[None])
    peak = np.repeat(np.arange(count), len(envelopes))
    best = search.refine([nodes.best(peak == k) for k in range(count)], _STEPS)

    (offset, sine, cosine), (frequency, theta) = search.in_units(best), best.theta
    amplitude, rate = rates.envelope_in_units(jnp.hypot(sine, cosine), theta)
    shift = jnp.arctan2(cosine, sine) - frequency * (axis.low / axis.span)
    shift -= 2 * math.pi * jnp.round(shift / (2 * math.pi))
    return amplitude, frequency / axis.span, shift, rate, offset


@guessed_by(_guess_damped_sine)
def damped_sine(
    x: Any,
    amplitude: ArrayLike,
    frequency: ArrayLike,
    shift: ArrayLike,
    rate: ArrayLike,
    offset: ArrayLike,
) -> Array:
    """Return `offset + amplitude * exp(-rate x) * sin(frequency x + shift)`.

    As in lmfit, `frequency` is angular: the period is `2 pi / frequency`. A negative `rate` is
    growth. The guess has `amplitude >= 0`, `frequency > 0` and `|shift| <= pi`.
    """
    x, amplitude, frequency, shift, rate, offset = floats(
        x, amplitude, frequency, shift, rate, offset
    )
    return offset + scaled_exp(amplitude, -rate * x) * jnp.sin(frequency * x + shift)
