"""The profile of a fit: how much the cost rises when one parameter is held and the rest refitted.

    D(v) = 2 (min {cost(x): x_k = v} - cost(best)) / s^2

`s` is the deviation that also scales `cov`. Where it is estimated `D` is the F statistic, and where
it is known the log of the likelihood ratio, doubled. `sqrt(D)` is the profile t function of Bates
and Watts (Nonlinear Regression Analysis and Its Applications, 1988, section 6.1).
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.fitting.covariance import Spread
from jaxopt_lite.fitting.request import FitRequest
from jaxopt_lite.fitting.uncertainty.fitted import bounds_of
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.linalg.norms import safe_divide, stable_norm

# A parameter with no standard error first moves by this fraction of itself. No power of two times
# it is 1, so the search does not land on 0, where models are often singular.
_BLIND_STEP = 0.3


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Profile:
    """A fit, as the origin of its profiles.

    Attributes:
        request: The fit's problem.
        best: Its flat solution.
        deviation: `s`.
        baseline: The residuals there over `s`; for a loss that is not linear, the relative cost.
    """

    request: FitRequest
    best: Array
    deviation: Array
    baseline: Array

    @classmethod
    def of(cls, request: FitRequest, best: Array, dof: Array) -> "Profile":
        """Measure the noise at the solution."""
        problem = request.problem
        misfit = problem.summary(best)[1]
        deviation = misfit.deviation(misfit.points - dof, problem.noise)
        weighted = problem.weigh(problem.values_at(best))[0]
        baseline = weighted.residuals / deviation if weighted.cost is None else weighted.cost
        return cls(request=request, best=best, deviation=deviation, baseline=baseline)

    def deviance(self, x: Array) -> Array:
        """Return `2 (cost(x) - cost(best)) / s^2`."""
        problem = self.request.problem
        weighted = problem.weigh(problem.values_at(x))[0]
        if weighted.cost is not None:
            return self.per_cost * (weighted.cost - self.baseline)
        # The difference of two long sums would lose more digits than the sum of the differences.
        residuals = weighted.residuals / self.deviation
        return jnp.sum((residuals - self.baseline) * (residuals + self.baseline))

    def with_slope(self, refit: Any, solution: Solution, step: Array) -> tuple[Array, Array]:
        """Return `D` at the solution of a `refit`, and its derivative along the held `step`.

        By the envelope theorem that is the partial derivative of the Lagrangian.
        """
        x, multipliers = jnp.split(solution.point, [self.best.size])

        def lagrangian(x: Array) -> tuple[Array, Array]:
            value = self.deviance(x)
            if not self.request.is_constrained:
                return value, value
            return value + self.per_cost * jnp.sum(multipliers * refit.constraints(x)), value

        if self.request.problem.function.code.forward:
            _, slope, value = jax.jvp(lagrangian, (x,), (step,), has_aux=True)
            return value, slope
        gradient, value = jax.grad(lagrangian, has_aux=True)(x)
        return value, jnp.sum(jnp.where(step == 0, 0, gradient * step))

    def rounding(self, x: Array) -> Array:
        """Return about how much rounding changes `sqrt(D)` near `x`."""
        error = self.request.problem.rounding_error(x) / self.deviation
        if self.request.problem.loss == "linear":
            return error
        return error + precision(x) * self.per_cost * self.baseline

    def linearized(self) -> tuple[Array, Array]:
        """Return a length for each parameter, and in row `k` how all move along its profile.

        The length is the standard error, if there is one. Inequalities are left out, since a
        parameter that one holds can still move inward.
        """
        problem = self.request.problem
        factor, columns = problem.information(self.best)
        spread = Spread.of(factor, columns, problem.box, problem.summary(self.best)[1].scatter)
        stderr = spread.stderr(self.deviation)
        if self.request.eq is not None:
            whole = self.request.formulate()
            normals = jnp.where(whole.equal[:, None], whole.normals(self.best), 0)
            spread = Spread.along(normals, factor, columns, problem.box)[0]
            # Of a parameter that the equalities set, only rounding is left.
            varies = stable_norm(spread.root) > precision(stderr) ** 0.5
            stderr = jnp.where(varies, spread.stderr(self.deviation), stderr)
            spread = spread._replace(root=spread.root * varies[:, None])
        products, columns = spread.root @ spread.root.T, spread.columns
        known = jnp.isfinite(stderr) & (stderr > 0)
        slopes = safe_divide(products, jnp.diagonal(products)[:, None])
        tangents = slopes * safe_divide(columns[:, None], columns[None, :])
        blind = jnp.maximum(_BLIND_STEP * jnp.abs(self.best), safe_divide(self.deviation, columns))
        lengths = jnp.where(known, stderr, jnp.where((blind > 0) & (blind < jnp.inf), blind, 1))
        return lengths, jnp.where(known[:, None] & known[None, :], tangents, 0)

    def holding(self, held: Array, value: Array, start: Array) -> FitRequest:
        """Return the fit from `start`, with the parameter that `held` marks at `value`."""
        box = Box(*(jnp.where(held, value, bound) for bound in bounds_of(self.request)))
        problem = replace(self.request.problem, x0=jnp.where(held, value, start), box=box)
        return replace(self.request, problem=problem)

    @property
    def per_cost(self) -> Array:
        """The rise of `D` for a unit of the relative cost."""
        return 2 * (self.request.problem.unit / self.deviation) ** 2
