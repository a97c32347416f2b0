"""Losses: each turns residuals into a cost, and into a weighted least-squares model of it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# A mean of 0 that comes from an FFT is off by a few roundings of the largest one, to either side.
_ROUNDINGS = 16


class Weighted(NamedTuple):
    """A cost whose gradient is that of `|residuals + weights * change|^2 / 2`.

    `change` is the change of the plain residuals. `cost` is in units of the problem's `unit`
    squared. `None` stands for the linear loss.
    """

    residuals: Array
    weights: Array | None = None
    cost: Array | None = None

    def weigh(self, change: Array) -> Array:
        """Return what a change of the plain residuals adds to these."""
        return change if self.weights is None else self.weights * change


def _huber(z: Array) -> Array:
    return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1)


def _soft_l1(z: Array) -> Array:
    return 2 * z / (jnp.sqrt(1 + z) + 1)  # 2 (sqrt(1 + z) - 1) without its cancellation


ROBUST: dict[str, Callable[[Array], Array]] = {
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
"""SciPy's `rho(z)`, for `z = (residual / f_scale)^2`."""


def robust(loss: str, residuals: Array, f_scale: Array) -> Weighted:
    """Reweight by `rho'`. The model then lies above the cost, so its steps are safe."""
    rho, slope = _with_slope(ROBUST[loss], (residuals / f_scale) ** 2)
    weights = jnp.sqrt(slope)
    return Weighted(weights * residuals, weights, jnp.sum(rho) / 2)


def robust_curvature(loss: str, residuals: Array, f_scale: Array) -> Array:
    """Return the row weights of SciPy's covariance: the root of the loss's curvature."""
    z = (residuals / f_scale) ** 2
    slope, curvature = _with_slope(lambda z: _with_slope(ROBUST[loss], z)[1], z)
    return jnp.sqrt(jnp.maximum(slope + 2 * z * curvature, jnp.finfo(z.dtype).eps))


def poisson(residuals: Array, mean: Array, counts: Array) -> Weighted:
    """Return half the Poisson deviance, with the curvature `max(counts, mean / 2) / mean^2`.

    That is the true curvature, but far above the data, where Newton's step would lead to a negative
    mean. Fisher's `1 / mean` overshoots again and again where one count falls in a faint bin.
    """
    seen = counts > 0
    safe = jnp.where(seen, counts, 1)
    excess = jnp.where(seen, residuals / safe, 0)
    # Near the fit `log1p` avoids a cancellation; far below it, `1 + excess` would round to 0.
    near = excess > -0.5
    log_ratio = jnp.where(
        near, jnp.log1p(jnp.where(near, excess, 0)), jnp.log(jnp.where(near, 1, mean / safe))
    )
    # The second term is 0, but the derivative in an empty bin's count is not.
    empty = mean - counts * jnp.log(jnp.where(mean > 0, mean, 1))
    negative = mean < -_ROUNDINGS * jnp.finfo(mean.dtype).eps * jnp.max(mean)
    terms = jnp.where(seen, counts * (excess - log_ratio), jnp.where(negative, jnp.nan, empty))
    # An empty bin's cost is linear in its mean. Fisher's weight would grow without limit as that
    # mean vanishes, and freeze the parameters.
    deviation = jnp.sqrt(jnp.where(seen, jnp.maximum(counts, mean / 2), jnp.maximum(mean, 1)))
    weights = jnp.where(seen, deviation, 1) / jnp.where(seen, mean, deviation)
    return Weighted(jnp.where(seen, residuals / deviation, deviation), weights, jnp.sum(terms))


def _with_slope(function: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (z,), (jnp.ones_like(z),))
