"""Norms and quotients whose derivatives stay finite at zero, as `diff="unroll"` needs."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def safe_sqrt(x: Array) -> Array:
    """Return the square root of the positive part. NaN stays NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def norm(x: Array) -> Array:
    """Return the Euclidean norm of a vector."""
    return safe_sqrt(jnp.sum(x * x))


def safe_divide(numerator: ArrayLike, denominator: Array, otherwise: ArrayLike = 0) -> Array:
    """Divide, with `otherwise` where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def in_range(x: Array) -> tuple[Array, Array | float]:
    """Divide by a unit along the last axis, such that squares neither overflow nor vanish.

    Returns the quotient and the units. float64 has room enough as it is.
    """
    if x.dtype == jnp.float64:
        return x, 1.0
    tiny = jnp.finfo(x.dtype).tiny
    units = lax.stop_gradient(jnp.clip(jnp.max(jnp.abs(x), axis=-1), tiny, 1 / tiny))
    return x * (1 / units)[..., None], units


def stable_norm(x: Array) -> Array:
    """Return the Euclidean norm along the last axis, for entries of any size."""
    scaled, units = in_range(x)
    return safe_sqrt(jnp.sum(scaled * scaled, axis=-1)) * units


def any_of(flags: Array) -> Array:
    """Return `flags.any()`, which XLA would compile as a chain of kernels for a long vector."""
    return jnp.max(flags.astype(jnp.float32)) > 0
