"""A curve fit as a least-squares problem."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.result import Result
from jaxopt_lite.fitting.covariance import covariance
from jaxopt_lite.fitting.iteration import fits_densely
from jaxopt_lite.fitting.losses import ROBUST, Weighted, poisson, robust_curvature
from jaxopt_lite.fitting.observations import Observations
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.linalg.norms import safe_divide, stable_norm


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class CurveFit(LeastSquares):
    """Least squares whose `function` is a model, to be compared with `data`."""

    result_type: ClassVar[type[Result]] = FitResult

    data: Observations
    absolute_sigma: bool = field(metadata={"static": True})

    def weigh(self, values: Array) -> tuple[Weighted, Callable[[Array], Array]]:
        """Compare the model's values with the data."""
        whiten = self.data.whiten
        residuals = whiten(values - self.data.y)
        if self.loss != "poisson":
            return self._with_loss(residuals, whiten)
        weighted = poisson(residuals, whiten(values), self.data.y)
        weighted = weighted._replace(residuals=whiten(weighted.residuals))
        return weighted, lambda change: weighted.weights * whiten(change)

    def data_size(self, weighted: Weighted) -> Array:
        """Return the norm of the weighted data."""
        if weighted.weights is None:
            return self.data.size
        return stable_norm(weighted.weights * self.data.whiten(self.data.y))

    def is_valid(self) -> Array:
        """Also check the data."""
        valid = super().is_valid() & self.data.is_valid()
        return valid & jnp.all(self.data.y >= 0) if self.loss == "poisson" else valid

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the parameters with their uncertainty, the residuals and the cost."""
        x = solution.point
        residuals = self.data.whiten(self.values_at(x) - self.data.y)
        cov, stderr = self._uncertainty(x) if fits_densely(x.size, residuals.size) else (None, None)
        if jnp.iscomplexobj(self.function.output):
            residuals = jax.lax.complex(*jnp.split(residuals, 2))
        return {
            "x": self.unravel(x),
            "fun": residuals.reshape(self.function.output.shape),
            "cost": self.cost(x),
            "cov": cov,
            "stderr": None if stderr is None else self.unravel(stderr),
        }

    def _uncertainty(self, x: Array) -> tuple[Array, Array]:
        values, blocks = self.jacobian(x)
        rows = jax.vmap(self.data.whiten)(jnp.concatenate(blocks))
        residuals = self.data.whiten(values - self.data.y)
        misfit = stable_norm(residuals)
        if self.loss == "poisson":  # Fisher's information
            rows *= safe_divide(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)))[None, :]
        elif self.loss in ROBUST:
            rows *= robust_curvature(self.loss, residuals, self.f_scale)[None, :]
            misfit = jnp.sqrt(2 * self.cost(x))

        fixed = jnp.zeros(x.shape, bool)
        if self.box is not None:
            width = self.box.upper - self.box.lower
            fixed = width == 0
            # A parameter that does nothing over its whole range is as good as unused.
            idle = jnp.max(jnp.abs(rows), axis=1) * width < jnp.finfo(x.dtype).eps * misfit
            rows = jnp.where(idle[:, None], 0, rows)
        if self.absolute_sigma or self.loss == "poisson":
            return covariance(rows, jnp.ones_like(misfit), fixed)
        freedom = (self.data.count - jnp.sum(~fixed)).astype(x.dtype)
        deviation = misfit / jnp.sqrt(jnp.maximum(freedom, 1))
        return covariance(rows, jnp.where(freedom > 0, deviation, jnp.inf), fixed)
