"""Student's quantile for any degrees of freedom, traced or not.

The substitution `t^2 = dof (exp(u) - 1)`, `u = w^2 / dof`, turns Student's density into

    g(w) = exp(-w^2 / 2) sqrt(u / (1 - exp(-u))),

up to a constant. That is close to the normal density whatever `dof` is, so one quadrature rule
integrates it, and no gamma function loses digits at a large `dof`. The quantile of `F(1, dof)` is
the square of the two-sided one here.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.fitting.statistics import Noise
from jaxopt_lite.interface.inputs import as_array, is_traced
from jaxopt_lite.tracing.control import fori_loop

# For one degree of freedom, the worst case, 32 nodes of Gauss and Legendre give 12 digits.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_TAIL = 8.5  # this much further out, `g` has fallen by more than exp(-36)
_NEWTON_STEPS = 4  # the start is within 25%, and each step doubles the digits


def odds_of(level: Any, dtype: Any) -> Any:
    """Check `level`, and return `level / (1 - level)`; NaN for a traced one that is invalid.

    Unlike a level near 1, the odds keep their digits in float32.
    """
    level = as_array("level", level)
    if level.shape != ():
        raise ValueError(f"`level` must be one number, not of shape {level.shape}: use `jax.vmap`.")
    if is_traced(level):
        return jnp.where((level > 0) & (level < 1), level / (1 - level), jnp.nan).astype(dtype)
    if np.iscomplexobj(level) or not 0 < level < 1:
        raise ValueError(
            f"`level` must lie strictly between 0 and 1, not {level}: write 0.95 for 95%, or "
            "0.6827 for one standard deviation."
        )
    return np.asarray(float(level) / (1 - float(level)), dtype)


def critical_value(odds: Array, dof: Array, noise: Array | Noise) -> Array:
    """Return Student's quantile where the noise is estimated, or else the normal one.

    With no degree of freedom the standard errors are infinite already, so this stays finite.
    """
    dof = jnp.maximum(dof, 1).astype(odds.dtype)
    return student_quantile(odds, jnp.where(noise == Noise.ESTIMATED.value, dof, jnp.inf))


def student_quantile(odds: Array, dof: Array) -> Array:
    """Return `t` with `P(|T| < t) / P(|T| > t) = odds`. An infinite `dof` gives the normal one."""
    nodes, weights = (jnp.asarray(a, odds.dtype) for a in ((_NODES + 1) / 2, _WEIGHTS / 2))

    def density(w: Array) -> Array:
        return jnp.exp(-w * w / 2) / jnp.sqrt(_exprel(-w * w / dof))

    def newton(_: Array, w: Array) -> Array:
        """Solve `log(head / tail) = log(odds)` in `log(w)`."""
        head = w * jnp.sum(weights * density(w * nodes))
        tail = _TAIL * jnp.sum(weights * density(w + _TAIL * nodes))
        slope = w * density(w) * (1 / head + 1 / tail)
        return w * jnp.exp(-jnp.log(head / (tail * odds)) / slope)

    # Pólya's approximation of the normal quantile: w^2 = -(pi / 2) log(1 - level^2).
    start = jnp.sqrt(np.pi / 2 * jnp.log1p(odds * (odds / (1 + 2 * odds))))
    w = fori_loop(0, _NEWTON_STEPS, newton, start)
    return w * jnp.sqrt(_exprel(w * w / dof))


def _exprel(u: Array) -> Array:
    """Return `(exp(u) - 1) / u`."""
    small = jnp.abs(u) < jnp.finfo(u.dtype).eps
    safe = jnp.where(small, 1, u)
    return jnp.where(small, 1, jnp.expm1(safe) / safe)
