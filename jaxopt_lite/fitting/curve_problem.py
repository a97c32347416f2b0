"""A curve fit as a least-squares problem."""

from collections import ChainMap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.fitting.covariance import Spread
from jaxopt_lite.fitting.losses import ROBUST, Weighted, poisson, robust_curvature
from jaxopt_lite.fitting.method import fits_densely
from jaxopt_lite.fitting.observations import Observations
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.fitting.statistics import Misfit, Noise
from jaxopt_lite.interface.bounds import at_bound, free_count
from jaxopt_lite.interface.result import Result
from jaxopt_lite.linalg.gram_schmidt import normalised_factor
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt, stable_norm


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class CurveFit(LeastSquares):
    """Least squares whose `function` is a model, to be compared with `data`.

    It takes a pair: a correction to `xdata` or `None`, and the parameters.

    Attributes:
        data: The measured values.
        absolute_sigma: Whether their deviations are known.
        correction: That of `XErrors`.
        given: For a curve of a global fit, the model's constants by name. The variables are then
            a tuple of dicts.
    """

    result_type: ClassVar[type[Result]] = FitResult

    data: Observations
    absolute_sigma: bool = field(metadata={"static": True})
    correction: Any = None
    given: dict[str, Any] | None = None

    def argument(self, arguments: Any) -> Any:
        """Add the constants to the variables."""
        if self.given is None:
            return self.correction, arguments
        return self.correction, dict(ChainMap(*arguments, self.given))

    def errors(self, values: Array) -> Array:
        """Return by how much the model misses the data."""
        return values - self.data.y

    def weigh(self, values: Array) -> tuple[Weighted, Callable[[Array], Array]]:
        """Compare the model's values with the data."""
        whiten = self.data.whiten
        residuals = whiten(self.errors(values))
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

    @property
    def noise(self) -> Noise:
        """Where the size of the noise comes from."""
        return Noise.of(self.loss, self.absolute_sigma)

    def report(self, solution: Solution, normals: Array | None = None) -> dict[str, Any]:
        """Return the parameters with their uncertainty, the residuals and the statistics.

        The rows of `normals` are the gradients of the active constraints.
        """
        x, free = solution.point, free_count(self.box, self.layout.size)
        fields, misfit = self.summary(x)
        cov = stderr = root = None
        if fits_densely(x.size, self.data.y.size):
            factor, columns = solution.cache or self.information(x)
            if normals is None:
                spread = Spread.of(factor, columns, self.box, misfit.scatter)
            else:
                spread, rank = Spread.along(normals, factor, columns, self.box)
                free -= rank
            cov, stderr = spread.covariance(misfit.deviation(free, self.noise))
            root = safe_divide(spread.root, stable_norm(spread.root)[:, None])
        elif normals is not None:
            free -= jnp.sum(jnp.any(normals != 0, axis=1))
        return {
            **fields,
            **misfit.statistics(free, self.noise),
            "x": self.unravel(x),
            "cov": cov,
            "stderr": None if stderr is None else self.unravel(stderr),
            "at_bound": self.unravel(at_bound(self.box, x)),
            "_fixed": self.fixed,
            "_correlation_root": root,
        }

    def summary(self, x: Array) -> tuple[dict[str, Any], Misfit]:
        """Return the fields `fun` and `cost`, and the sums behind the statistics."""
        residuals = self.data.whiten(self.errors(self.values_at(x)))
        chi = scatter = stable_norm(residuals)
        if self.loss != "linear":
            scatter = self.unit * safe_sqrt(2 * self.relative_cost(x))

        def kept(values: Array) -> Array:
            return values if self.data.kept is None else jnp.where(self.data.kept, values, 0)

        parts = self.data.y.reshape(2 if jnp.iscomplexobj(self.function.output) else 1, -1)
        points = jnp.asarray(self.data.count, jnp.int32)
        means = jnp.sum(parts, axis=1) * len(parts) / jnp.maximum(points, 1).astype(x.dtype)
        misfit = Misfit(
            points=points,
            chi=scatter if self.loss == "poisson" else chi,
            scatter=scatter,
            error=stable_norm(kept(self.as_measured().values_at(x) - self.data.y)),
            mean=means[0] if len(parts) == 1 else jax.lax.complex(*means),
            spread=stable_norm(kept((parts - means[:, None]).ravel())),
            sigma=stable_norm(self.data.deviations),
        )
        if len(parts) == 2:
            residuals = jax.lax.complex(*jnp.split(residuals, 2))
        return {"fun": residuals.reshape(self.function.output.shape), "cost": self.cost(x)}, misfit

    def as_measured(self) -> "CurveFit":
        """Return the fit whose `values` are the model's at the measured `xdata`."""
        return self

    def information(self, x: Array) -> tuple[Array, Array]:
        """Return the normalised factor of the weighted Jacobian, and its column norms."""
        values, blocks = self.jacobian(x)
        rows = jax.vmap(self.data.whiten)(jnp.concatenate(blocks))
        residuals = self.data.whiten(self.errors(values))
        if self.loss == "poisson":  # Fisher's information
            rows *= jnp.where(values > 0, jax.lax.rsqrt(jnp.where(values > 0, values, 1)), 0)[None]
        elif self.loss in ROBUST:
            rows *= robust_curvature(self.loss, residuals, self.f_scale)[None]
        factor, norms = normalised_factor(jnp.concatenate([rows, residuals[None]]), unroll=False)
        return factor, norms[:-1]
