"""The covariance of fitted parameters."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.gram_schmidt import regular_inverse, with_diagonal
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt


def covariance(
    factor: Array, columns: Array, deviation: Array, fixed: Array | None, idle: Array | None
) -> tuple[Array, Array]:
    """Return `deviation^2 (J'J)^-1` and the standard errors, from `J`'s normalised factor.

    A parameter cannot be identified if it is `idle`, or if its column lies in the span of the
    others. Its row and column are infinite, and the others keep their values. Those of a `fixed`
    one are 0.
    """
    if fixed is None or idle is None:
        fixed = idle = jnp.zeros(columns.shape, bool)
    else:
        out = fixed | idle
        kept = jnp.where(jnp.append(out, True)[None, :], 0, factor)
        factor = with_diagonal(kept, out.astype(factor.dtype))
    inverse, dependent = regular_inverse(factor[:, :-1])
    null = jnp.abs(inverse) * dependent[None, :]
    involved = null > jnp.finfo(factor.dtype).eps ** 0.5 * jnp.max(null, axis=0, keepdims=True)

    finite = jnp.isfinite(deviation)
    root = inverse * ~dependent[None, :]
    unscaled = root @ root.T
    units = safe_divide(jnp.where(finite & ~fixed, deviation, 0), columns)
    stderr = units * safe_sqrt(jnp.sum(root * root, axis=1))
    cov = units[:, None] * unscaled * units[None, :]

    unknown = (jnp.any(involved, axis=1) | idle | ~finite | ~jnp.isfinite(stderr)) & ~fixed
    lost = (unknown[:, None] | unknown[None, :]) & ~(fixed[:, None] | fixed[None, :])
    return jnp.where(lost, jnp.inf, cov), jnp.where(unknown, jnp.inf, stderr)
