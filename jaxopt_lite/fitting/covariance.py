"""The covariance of fitted parameters."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.fitting.linear_model import factorize
from jaxopt_lite.linalg.gram_schmidt import back_substitute
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt


def covariance(rows: Array, deviation: Array, fixed: Array) -> tuple[Array, Array]:
    """Return `deviation^2 (J'J)^-1` and the standard errors, given `J` transposed.

    A parameter whose column lies in the span of the others cannot be identified: its row and
    column are infinite, and the others keep their values. Those of a fixed one are 0.
    """
    rows = jnp.where(fixed[:, None], 0, rows)
    factor, norms = factorize([rows], jnp.zeros_like(rows[0]))
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    dependent = jnp.diagonal(factor) == 0
    # With a 1 in place of a zero pivot, that column of the inverse spans the null space.
    regular = factor[:, :-1] + identity * dependent[None, :]
    inverse = jax.vmap(back_substitute, (None, 1), 1)(regular, identity)
    null = jnp.abs(inverse) * dependent[None, :]
    involved = null > jnp.finfo(rows.dtype).eps ** 0.5 * jnp.max(null, axis=0, keepdims=True)

    finite = jnp.isfinite(deviation)
    root = inverse * ~dependent[None, :]
    units = safe_divide(jnp.where(finite, deviation, 0), norms[:-1])
    unscaled = jnp.sum(root[:, None, :] * root[None, :, :], axis=2)
    stderr = units * safe_sqrt(jnp.diagonal(unscaled))
    cov = units[:, None] * unscaled * units[None, :]

    unknown = (jnp.any(involved, axis=1) | ~finite | ~jnp.isfinite(stderr)) & ~fixed
    lost = (unknown[:, None] | unknown[None, :]) & ~(fixed[:, None] | fixed[None, :])
    return jnp.where(lost, jnp.inf, cov), jnp.where(unknown, jnp.inf, stderr)
