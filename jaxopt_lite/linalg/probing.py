"""Vectors without pattern, and the sizes of a matrix's rows from a few products with them."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.tracing.manual_axes import varying

# With four probes, about one row in 10,000 is underestimated a hundredfold.
_PROBES = 4
_SCATTER = 10.0


def signed(x: Array, seed: Array | int = 0) -> Array:
    """Return numbers of either sign and of sizes from 1/2 to 1, by hashing their positions."""
    bits = jnp.arange(1, len(x) + 1, dtype=jnp.uint32) + jnp.asarray(seed, jnp.uint32) * len(x)
    for _ in range(2):
        bits = bits * jnp.uint32(2654435761)  # Knuth's multiplier: 2^32 over the golden ratio
        bits ^= bits >> 15
    uniform = (bits >> 8).astype(x.dtype) / 2**24
    return jnp.where(uniform < 0.5, uniform - 1, uniform)


def row_norms(operator: Operator, scale: Array) -> Array:
    """Estimate the norm of each row of `A diag(scale)`."""
    probes = jnp.stack([signed(scale, seed) for seed in range(_PROBES)]) * scale[None, :]
    images = jnp.abs(jax.vmap(operator)(varying(probes)))
    return images.mean(axis=0)  # not the root mean square, which could overflow


def evened(sizes: Array, counted: Array) -> Array:
    """Replace the estimates that are near the typical one of those `counted` by that one.

    Their scatter would spoil a matrix whose rows are all alike.
    """
    logs = jnp.where(counted, jnp.log(sizes), 0)
    typical = jnp.exp(logs.sum() / jnp.maximum(counted.sum(dtype=sizes.dtype), 1))
    usual = (sizes < _SCATTER * typical) & (sizes > typical / _SCATTER**2)
    return jnp.where(usual | ~counted, typical, sizes)
