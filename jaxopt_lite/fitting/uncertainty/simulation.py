"""New data from a fitted model, as if the experiment were repeated."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.fitting.curve_problem import CurveFit
from jaxopt_lite.fitting.orthogonal import OrthogonalFit
from jaxopt_lite.fitting.problem import as_real_vector
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.fitting.statistics import Noise
from jaxopt_lite.fitting.x_errors import XErrors
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.linalg.norms import safe_divide, stable_norm


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class ShiftedErrors(XErrors):
    """The errors of `xdata + shift`, for a model that was traced with `xdata`."""

    shift: Any

    def delta(self, u: Array) -> Any:
        """Add the shift to the corrections."""
        return jax.tree.map(jnp.add, super().delta(u), self.shift)


def simulate(problem: CurveFit, fit: FitResult, key: Array) -> CurveFit:
    """Return the problem for one new set of data, with the fit as its start."""
    best, data = ravel(fit.x, problem.dtype), problem.data
    fitted = problem.as_measured()
    if fit.delta is not None:
        fitted = replace(fitted, correction=(fit.delta, fitted.correction[1]))
    values = fitted.values_at(best)
    if problem.noise == Noise.POISSON:
        return replace(problem, x0=best, data=data.resampled(_counts(key, values)))
    if isinstance(problem, OrthogonalFit):  # the fitted points are measured anew in `x` too
        errors = problem.x_errors
        key, *others = jax.random.split(key, 1 + len(errors.deviations))
        u = jnp.stack([_noise(problem, fit, other) for other in others])
        shift = jax.tree.map(jnp.add, fit.delta, errors.delta(u))
        problem = replace(problem, x_errors=ShiftedErrors(**vars(errors), shift=shift))
    noise = _noise(problem, fit, key)
    if data.sigma is not None:
        noise = data.sigma * noise if data.sigma.ndim == 1 else data.sigma @ noise
    return replace(problem, x0=best, data=data.resampled(values + noise))


def _noise(problem: CurveFit, fit: FitResult, key: Array) -> Array:
    """Draw errors in units of `sigma`: normal ones if it is known, or else the fit's residuals.

    Those are centred with their norm kept, and enlarged by `sqrt(m / dof)` since the fit has
    absorbed part of the noise. So their variance is the one that scales `cov`.
    """
    data, dtype = problem.data, problem.dtype
    if problem.noise == Noise.KNOWN:
        return jax.random.normal(key, data.y.shape, dtype)
    # The two parts of a complex residual stay together.
    residuals = -as_real_vector(fit.fun, dtype).reshape(-1, fit.fun.size)
    parts, size = residuals.shape
    count = jnp.maximum(data.count // parts, 1)
    places = jax.random.randint(key, (size,), 0, count, jnp.int32)
    if data.kept is not None:
        places = jnp.argsort(~data.kept[:size], stable=True)[places]
    if problem.loss == "linear":  # under a robust loss, outliers would drag the mean
        kept = True if data.kept is None else data.kept.reshape(parts, size)
        means = jnp.sum(residuals, axis=1, keepdims=True) / count.astype(dtype)
        centred = jnp.where(kept, residuals - means, 0)
        residuals = centred * safe_divide(*(stable_norm(r.ravel()) for r in (residuals, centred)))
    dof: Any = fit.dof
    inflation = jnp.sqrt((parts * count).astype(dtype) / jnp.maximum(dof, 1))
    return inflation * residuals[:, places].ravel()


@jax.custom_jvp
def _counts(key: Array, mean: Array) -> Array:
    return jax.random.poisson(key, jnp.where(mean > 0, mean, 0)).astype(mean.dtype)


@_counts.defjvp
def _no_derivative(_primals: Any, _tangents: Any) -> Any:
    raise TypeError(
        "`bootstrap` with `loss='poisson'` draws whole counts, which have no derivative: use "
        "`profile`, or put `jax.lax.stop_gradient` around its arguments."
    )
