"""The inverse of the observed information, which is the Hessian of a negative log-likelihood."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.tolerances import ROUNDINGS, precision
from jaxopt_lite.fitting.covariance import with_unidentified
from jaxopt_lite.linalg.cholesky import factor_definite, restricted
from jaxopt_lite.linalg.norms import safe_sqrt
from jaxopt_lite.tracing.program import Program

# Of the unit diagonal. It keeps a Newton step from running along a flat direction.
_DAMPING = 0.01


def inverse_information(function: Program, x: Array, held: Array) -> tuple[Array, Array, Array]:
    """Return `H^-1` in the variables not `held`, the errors, and whether `x` is a minimum.

    It is one if Newton's step is shorter than a standard error. Along a curved valley of equally
    likely points, `H` is not singular but as small as the gradient that the solve has left. So an
    eigenvalue counts as zero if that step, which removes the gradient, changes it by half.
    """
    sizes = _sizes(*lax.stop_gradient((function, x)))
    gradient, hessian = _derivatives(function, x, sizes)
    diagonal = lax.stop_gradient(jnp.abs(jnp.diagonal(hessian)))
    scales = lax.rsqrt(jnp.where((diagonal > 0) & ~held, diagonal, 1))
    units, identity = sizes * scales, jnp.eye(x.size, dtype=x.dtype)

    def normalised(hessian: Array) -> Array:
        matrix = scales[:, None] * (hessian / 2 + hessian.T / 2) * scales[None, :]
        return restricted(matrix, ~held) + identity * held[None, :]

    matrix = normalised(hessian)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    slopes = lax.stop_gradient(jnp.where(held, 0, gradient * scales)) @ vectors
    polished = x - units * (vectors @ (slopes / (jnp.abs(values) + _DAMPING)))
    nearby = _derivatives(*lax.stop_gradient((function, polished)), sizes)[1]
    change = jnp.sum(vectors * ((normalised(nearby) - lax.stop_gradient(matrix)) @ vectors), axis=0)
    flat = values <= ROUNDINGS * precision(x) + 2 * jnp.nan_to_num(jnp.abs(change), posinf=0)

    null = vectors * flat[None, :]
    regular = factor_definite(matrix + (null * (1 - values)[None, :]) @ null.T)
    inverse = restricted(jax.vmap(regular.solve)(identity), ~held)
    unknown = (jnp.sum(null * null, axis=1) > precision(x)) & ~held
    stderr = jnp.where(unknown, jnp.inf, units * safe_sqrt(jnp.diagonal(inverse)))
    cov = with_unidentified(units[:, None] * inverse * units[None, :], stderr, held)
    cov, stderr = (jnp.where(regular.holds, part, jnp.nan) for part in (cov, stderr))

    decrement = jnp.sum(jnp.where(values > _DAMPING, slopes**2 / values, 0))
    rounding = jnp.sum(jnp.where(held, 0, ROUNDINGS * precision(x) * x / units) ** 2)
    return cov, stderr, ~(decrement > 1 + rounding)


def _sizes(function: Program, x: Array) -> Array:
    """Return units in which the Hessian is in range: `|x|`, unless that is 0 beside its error."""
    curvature = jnp.abs(jnp.diagonal(_derivatives(function, x, jnp.abs(x))[1]))
    return jnp.where(curvature > precision(x) ** 2, jnp.abs(x), jnp.maximum(jnp.abs(x), 1))


def _derivatives(function: Program, x: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the gradient and the Hessian at `x`, for steps in units of `sizes`."""
    code = function.code
    inner = jax.grad if code.reverse else jax.jacfwd
    outer = jax.jacfwd if code.has_hessian else jax.jacrev
    gradient = inner(lambda step: function(x + sizes * step))
    return outer(lambda step: (gradient(step),) * 2, has_aux=True)(jnp.zeros_like(x))[::-1]
