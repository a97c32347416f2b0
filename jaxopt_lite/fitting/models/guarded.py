"""Arithmetic that stays finite, with its derivatives, wherever a fit may step."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.interface.inputs import as_array


def floats(*values: Any) -> list[Array]:
    """Convert a model's arguments to one float type, and to one rank so that they broadcast."""
    arrays = [v if np.isscalar(v) or isinstance(v, Array) else as_array("x", v) for v in values]
    dtype = jnp.result_type(float, *arrays)
    rank = max(map(np.ndim, arrays))
    return [
        lax.expand_dims(jnp.asarray(array, dtype), range(rank - np.ndim(array)))
        if np.ndim(array)
        else jnp.asarray(array, dtype)
        for array in arrays
    ]


def inverse_unit(width: Array) -> Array:
    """Return about `1 / |width|`, as a constant.

    JAX differentiates `a / b` through `1 / b**2`, which leaves float32 for lengths such as 1e-20.
    A quotient is the same in any unit, so it is taken in this one.
    """
    return 1 / jnp.maximum(jnp.abs(lax.stop_gradient(width)), least_width(width))


def in_widths(distance: Array, width: Array) -> Array:
    """Return `distance / width`, limited to where its fourth power is finite."""
    unit = inverse_unit(width)
    width = jnp.where(jnp.abs(width) < least_width(width), 1, width * unit)
    return limited(distance * unit) * (1 / width)


def limited(z: Array) -> Array:
    """Limit a number of widths to 5e7 in float32, where every peak and step has died away."""
    farthest = float(jnp.finfo(z.dtype).max) ** 0.2
    return jnp.where(jnp.abs(z) > farthest, jnp.sign(z) * farthest, z)


def scaled_exp(amplitude: Array, z: Array) -> Array:
    """Return `amplitude * exp(z)`, which levels off at 8e28 in float32 rather than overflow."""
    limit = largest_exponent(amplitude)
    # In halves, since the slope `x exp(z)` can overflow before a tiny amplitude multiplies it.
    half = jnp.exp(0.5 * jnp.where(z > limit, limit, z))
    return amplitude * half * half


def largest_exponent(amplitude: Array) -> Array:
    """Return where `scaled_exp` levels off. The last quarter of the range is for derivatives."""
    room = np.log(float(jnp.finfo(amplitude.dtype).max)).item()
    size = jnp.log(jnp.abs(lax.stop_gradient(amplitude)))
    return jnp.minimum(0.75 * room - size, 0.95 * room)


def log_size(x: Array) -> Array:
    """Return `log |x|`, and 0 at 0, where the caller supplies its own limit."""
    return jnp.log(jnp.where(x == 0, 1, jnp.abs(x)))


def least_width(width: Array) -> float:
    """Return the least width, whose inverse times the limit of `limited` is still finite."""
    return float(jnp.finfo(width.dtype).tiny) ** 0.75
