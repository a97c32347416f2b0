"""The power law."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_lite.fitting.models.curve import Axis, Curve
from jaxopt_lite.fitting.models.guarded import floats, largest_exponent, log_size
from jaxopt_lite.fitting.models.model import guessed_by
from jaxopt_lite.fitting.models.rates import Rates, fit_exponential

_SLOWEST_GROWTH = -0.01  # one per cent over the range of the data


def _guess_power_law(curve: Curve, x: Array) -> Sequence[Array]:
    """Fit an exponential in `log |x|`, which has to grow if there is a point at 0."""
    rates = Rates.of(curve, Axis.logarithmic(x, curve.kept))
    upper = jnp.where(jnp.any(curve.kept & (x == 0)), _SLOWEST_GROWTH, rates.upper)
    amplitude, rate, offset = fit_exponential(curve, rates._replace(upper=upper))
    return amplitude, -rate, offset


@guessed_by(_guess_power_law)
def power_law(x: Any, amplitude: ArrayLike, exponent: ArrayLike, offset: ArrayLike) -> Array:
    """Return `offset + amplitude * |x|^exponent`.

    At `x = 0` a negative exponent gives a huge finite value.
    """
    x, amplitude, exponent, offset = floats(x, amplitude, exponent, offset)
    limit = largest_exponent(amplitude)
    is_huge = jnp.where(x == 0, exponent < 0, exponent * log_size(x) > limit)
    # `exp(exponent * log(x))` would lose a digit or two in units far from 1.
    power = jnp.where(is_huge | (x == 0), 1, jnp.abs(x)) ** exponent
    power = jnp.where(is_huge, jnp.exp(limit), jnp.where((x == 0) & (exponent > 0), 0, power))
    return offset + amplitude * power
