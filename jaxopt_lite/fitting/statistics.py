"""How good a fit is, by lmfit's definitions."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide, stable_norm


class Noise(IntEnum):
    """Where the size of the noise comes from: the residuals, `sigma`, or the model's mean."""

    ESTIMATED = 0
    KNOWN = 1
    POISSON = 2

    @classmethod
    def of(cls, loss: str, absolute_sigma: bool) -> "Noise":
        """Return the kind that these arguments of a fit state."""
        return cls.POISSON if loss == "poisson" else cls.KNOWN if absolute_sigma else cls.ESTIMATED


class Misfit(NamedTuple):
    """What the statistics need of a curve. Norms stand for sums of squares, which may underflow.

    Attributes:
        points: How many count.
        chi: The root of `chi2`.
        scatter: The root of twice the cost, which is `chi` unless the loss is robust.
        error: `|model - y|`.
        mean: That of `y`.
        spread: `|y - mean|`.
        sigma: The norm of the points' deviations.
    """

    points: Array
    chi: Array
    scatter: Array
    error: Array
    mean: Array
    spread: Array
    sigma: Array

    def pooled(self) -> "Misfit":
        """Join the curves along the leading axis."""
        points = jnp.sum(self.points)
        counts = self.points.astype(self.chi.dtype)
        mean = jnp.sum(self.mean * safe_divide(counts, jnp.sum(counts)))
        between = jnp.sqrt(counts) * jnp.abs(self.mean - mean)
        return Misfit(
            points=points,
            chi=stable_norm(self.chi),
            scatter=stable_norm(self.scatter),
            error=stable_norm(self.error),
            mean=mean,
            spread=jnp.hypot(stable_norm(self.spread), stable_norm(between)),
            sigma=stable_norm(self.sigma),
        )

    def deviation(self, free: Array, noise: Noise) -> Array:
        """Return the factor by which the noise exceeds `sigma`, after so many `free` parameters."""
        if noise != Noise.ESTIMATED:
            return jnp.ones_like(self.chi)
        dof = (self.points - free).astype(self.chi.dtype)
        return jnp.where(dof > 0, self.scatter / jnp.sqrt(jnp.maximum(dof, 1)), jnp.inf)

    def noise(self, deviation: Array) -> Array:
        """Return the root of the mean variance of a point, in the units of the data."""
        known, points = jnp.isfinite(deviation), jnp.maximum(self.points, 1).astype(self.chi.dtype)
        typical = jnp.where(known, deviation, 0) * self.sigma / jnp.sqrt(points)
        return jnp.where(known, typical, jnp.inf)

    def statistics(self, free: Array, noise: Noise) -> dict[str, Any]:
        """Return the fields of a `FitResult` that describe the fit as a whole."""
        m, k = (count.astype(self.chi.dtype) for count in (jnp.maximum(self.points, 1), free))
        # An exact fit has the least finite logarithm, as it does in lmfit.
        tiny = jnp.finfo(m.dtype).tiny
        log_chi = jnp.log(jnp.where(self.chi < tiny, tiny, self.chi))
        deviance = self.chi**2 if noise == Noise.POISSON else m * (2 * log_chi - jnp.log(m))
        return {
            "dof": (self.points - free).astype(jnp.int32),
            "reduced_chi2": self.chi**2 / jnp.maximum(m - k, 1),
            "aic": deviance + 2 * k,
            "bic": deviance + jnp.log(m) * k,
            "r_squared": 1 - safe_divide(self.error, self.spread, self.error != 0) ** 2,
            "_noise": self.noise(self.deviation(free, noise)),
            "_noise_kind": jnp.asarray(noise.value, jnp.int32),
        }
