"""A curve fit as a least-squares problem."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.fitting.covariance import covariance
from jaxopt_lite.fitting.losses import ROBUST, Weighted, poisson, robust_curvature
from jaxopt_lite.fitting.method import fits_densely
from jaxopt_lite.fitting.observations import Observations
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.interface.result import Result
from jaxopt_lite.linalg.gram_schmidt import normalised_factor
from jaxopt_lite.linalg.norms import safe_sqrt, stable_norm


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
        return weighted, lambda change: weighted.weigh(whiten(change))

    @property
    def unit(self) -> Array | float:
        """For the linear loss, the size of the data."""
        if self.loss != "linear":
            return super().unit
        return jnp.where(self.data.size > 0, self.data.size, 1)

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
        cov, stderr = (
            self._uncertainty(solution, residuals)
            if fits_densely(x.size, residuals.size)
            else (None, None)
        )
        if jnp.iscomplexobj(self.function.output):
            residuals = jax.lax.complex(*jnp.split(residuals, 2))
        return {
            "x": self.unravel(x),
            "fun": residuals.reshape(self.function.output.shape),
            "cost": self.cost(x),
            "cov": cov,
            "stderr": None if stderr is None else self.unravel(stderr),
        }

    def _uncertainty(self, solution: Solution, residuals: Array) -> tuple[Array, Array]:
        x = solution.point
        factor, columns = solution.cache or self._information(x)
        misfit = stable_norm(residuals)
        if self.loss in ROBUST:
            misfit = self.unit * safe_sqrt(2 * self.relative_cost(x))
        fixed = idle = None
        if self.box is not None:
            width = self.box.upper - self.box.lower
            # A parameter that does nothing over its whole range is as good as unused.
            fixed, idle = width == 0, columns * width < jnp.finfo(x.dtype).eps * misfit
        if self.absolute_sigma or self.loss == "poisson":
            return covariance(factor, columns, jnp.ones_like(misfit), fixed, idle)
        freedom = self.data.count - x.size + (0 if fixed is None else jnp.sum(fixed))
        deviation = misfit / jnp.sqrt(jnp.maximum(freedom, 1).astype(x.dtype))
        return covariance(factor, columns, jnp.where(freedom > 0, deviation, jnp.inf), fixed, idle)

    def _information(self, x: Array) -> tuple[Array, Array]:
        """Return the normalised factor of the weighted Jacobian, and its column norms."""
        values, blocks = self.jacobian(x)
        rows = jax.vmap(self.data.whiten)(jnp.concatenate(blocks))
        residuals = self.data.whiten(values - self.data.y)
        if self.loss == "poisson":  # Fisher's information
            rows *= jnp.where(values > 0, jax.lax.rsqrt(jnp.where(values > 0, values, 1)), 0)[None]
        elif self.loss in ROBUST:
            rows *= robust_curvature(self.loss, residuals, self.f_scale)[None]
        factor, norms = normalised_factor(jnp.concatenate([rows, residuals[None]]), unroll=False)
        return factor, norms[:-1]
