"""The scales that stand in for absolute constants, and points at which to measure them."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.probing import signed
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.steps.scaling import typical_size

_NUDGE = 0.1
_GROWN, _STILL_FALLING = 10, 0.01


def start_size(request: Request) -> Array:
    """Return the size of the start, or 1 if it is zero."""
    largest = jnp.max(jnp.abs(request.start))
    return jnp.where(largest > 0, largest, 1)


def local_sizes(request: Request, x: Array) -> Array:
    """Return `|x|`, but the start's size in a variable that seems to tend to 0."""
    first = typical_size(jnp.abs(request.start), request.start)
    return jnp.where(jnp.abs(x) > precision(x) ** (1 / 3) * first, jnp.abs(x), first)


def beside(request: Request, x: Array) -> Array:
    """Return a point near `x`. Its subgradient shows how much each variable can matter."""
    return request.project(x + _NUDGE * local_sizes(request, x) * signed(x))


def runaway(request: Request, x: Array, slope: Array, gain: Array) -> Array:
    """Return the slope times `x` over the reduction so far, if that is large and `x` has grown.

    Far out along an endless descent, the slope is small beside all else that it is compared with.
    """
    falling = safe_divide(jnp.abs(slope) @ jnp.abs(x), gain)
    away = jnp.max(jnp.abs(x)) > _GROWN * start_size(request)
    return jnp.where(away & (falling > _STILL_FALLING), falling, 0)
