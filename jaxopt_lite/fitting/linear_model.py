"""The residuals linearised at a point, in two forms: factored, and by products alone.

Both work in normalised units, where the residuals and every column of the Jacobian have norm 1.
No quantity then depends on the user's units, and none overflows when it is squared.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core.tolerances import SUM_ROUNDINGS, precision
from jaxopt_lite.fitting.losses import ROBUST, Weighted
from jaxopt_lite.linalg.conjugate_gradients import conjugate_gradients
from jaxopt_lite.linalg.gram_schmidt import back_substitute, regular_inverse
from jaxopt_lite.linalg.normal_equations import damped_factor, factor_columns
from jaxopt_lite.linalg.norms import norm, safe_divide, safe_sqrt, stable_norm
from jaxopt_lite.tracing.control import all_finite, when
from jaxopt_lite.tracing.manual_axes import varying

if TYPE_CHECKING:
    from jaxopt_lite.fitting.problem import LeastSquares

# Random products that estimate the column norms. Scaling needs only their order of magnitude.
_PROBES = 8
# The damped system's residual reduction: enough for fast convergence, short of a full solve. It
# tightens as the gradient nears its rounding error, behind which a narrow valley could hide.
_FORCING = 1e-3
_MAX_CG_ITERATIONS = 2000


class Unresolved(NamedTuple):
    """The fraction of `|r|` that eliminated variables could remove, and that in failed solves."""

    total: Array
    failed: Array


class LinearModel(NamedTuple):
    """The weighted residuals `r` and their Jacobian `J` at `x`.

    Attributes:
        x: The point.
        misfit: `sqrt(2 cost)`, which is `|r|` for the linear loss.
        norm: `|r|`.
        columns: The norm of each column of `J`.
        cosines: The cosine between `r` and each column: the normalised gradient.
        influence: The fraction of `|r|` that acts on the gradient: under a robust loss an
            outlier adds much to `|r|` and little to this. `None` for the other losses.
        rounding: How much of `|r|` could be rounding error.
        factor: R in `[J r] = QR`, normalised; `None` if matrix-free.
        eliminated: The variables that were solved for at `x`, and so are not among its own.
        unresolved: How far these are from their own solution.
    """

    x: Array
    misfit: Array
    norm: Array
    columns: Array
    cosines: Array
    influence: Array | None
    rounding: Array
    factor: Array | None
    eliminated: Any = None
    unresolved: Unresolved | None = None

    @classmethod
    def blank(cls, problem: LeastSquares) -> LinearModel:
        """Return a placeholder for the model at the start."""
        x = problem.start
        zero, n = jnp.zeros((), x.dtype), x.size
        factor = None if problem.matrix_free else jnp.zeros((n, n + 1), x.dtype)
        influence = zero if problem.loss in ROBUST else None
        return cls(x, zero, zero, jnp.zeros_like(x), jnp.zeros_like(x), influence, zero, factor)

    def is_finite(self) -> Array:
        """Say whether the residuals and the Jacobian are."""
        return all_finite((self.x, self.misfit + self.norm, self.columns))

    @property
    def cost_noise(self) -> Array:
        """A bound on the cost's rounding error, as a fraction of `|r|^2 / 2`."""
        summed = SUM_ROUNDINGS * precision(self.x) * safe_divide(self.misfit, self.norm) ** 2
        return 2 * self.rounding + summed

    @property
    def is_singular(self) -> Array:
        """Whether the factor has dropped a column as dependent on the others."""
        if self.factor is None:
            return jnp.asarray(False)
        return jnp.any((jnp.diagonal(self.factor) == 0) & (self.columns > 0))

    def reduction(self, trial: LinearModel) -> Array:
        """Return how far the cost falls on the way to `trial`, as a fraction of `|r|^2 / 2`."""
        inverse = safe_divide(1, self.norm)
        return ((self.misfit - trial.misfit) * inverse) * ((self.misfit + trial.misfit) * inverse)

    def to_step(self, normalised: Array) -> Array:
        """Convert a step to the user's units."""
        return normalised * safe_divide(self.norm, self.columns)

    def to_normalised(self, step: Array) -> Array:
        """Convert a step from the user's units."""
        return step * safe_divide(self.columns, self.norm)

    def image(self, problem: LeastSquares, step: Array) -> Array:
        """Return a vector as long as `J step`."""
        if self.factor is not None:
            return jnp.sum(self.factor[:, :-1] * step[None, :], axis=1)
        return _products(problem, self.x)[1](safe_divide(step, self.columns))

    def predicted(self, problem: LeastSquares, step: Array) -> Array:
        """Return the fraction of `|r|^2` that the model expects `step` to remove."""
        return -2 * jnp.sum(self.cosines * step) - jnp.sum(self.image(problem, step) ** 2)

    def offset(self, problem: LeastSquares, free: Array | None, wanted: Array) -> Array:
        """Return the fraction of `|r|` in the span of the free columns: 0 at a stationary point.

        Without a factor that takes a solve, which is made only if the fraction may be below
        `wanted`.
        """
        if self.factor is None:
            slope = norm(self.projections(free))

            def solved() -> Array:
                step = self.solve(problem, jnp.zeros_like(self.x), free)
                return safe_sqrt(self.predicted(problem, step))

            return when(slope <= wanted, solved, slope)
        return norm(self.projections(free))

    def projections(self, free: Array | None) -> Array:
        """Return `Q'r / |r|` for the free columns. Without a factor, the cosines stand in."""
        if self.factor is None:
            return self.cosines if free is None else jnp.where(free, self.cosines, 0)
        if free is None:
            return self.factor[:, -1]
        return self.damped(jnp.zeros_like(self.x), free, self.factor[:, -1])[:, -1]

    def condition(self) -> Array:
        """Return `|R^-1|` for the columns that are not dependent; 1 without a factor."""
        if self.factor is None:
            return jnp.ones_like(self.norm)
        inverse, dependent = regular_inverse(self.factor[:, :-1])
        return norm(jnp.ravel(inverse * ~dependent[None, :]))

    def solve(
        self, problem: LeastSquares, damping: Array, free: Array | None, given: Array | None = None
    ) -> Array:
        """Minimise `|r + J step|^2 + |damping * step|^2` over the free variables.

        The others stay where they are, or take the step `given`, which is 0 for the free ones.
        """
        if self.factor is None:
            step = self._solve_iteratively(problem, damping, 1 if free is None else free, given)
        else:
            residuals = self.factor[:, -1] + (0 if given is None else self.image(problem, given))
            damped = self.damped(damping, free, residuals)
            step = -back_substitute(damped[:, :-1], damped[:, -1])
        return step if given is None else step + given

    def damped(self, damping: Array, free: Array | None, residuals: Array) -> Array:
        """Factor the damped problem. A variable that is not free gets a column of its own."""
        assert self.factor is not None
        if free is None:
            return damped_factor(self.factor, damping)
        matrix = jnp.where(free[None, :], self.factor[:, :-1], 0)
        factor = jnp.concatenate([matrix, residuals[:, None]], axis=1)
        return damped_factor(factor, jnp.where(free, damping, 1))

    def _solve_iteratively(
        self, problem: LeastSquares, damping: Array, mask: Array | int, given: Array | None
    ) -> Array:
        _, forward, backward = _products(problem, self.x)

        def normal(step: Array) -> Array:
            return mask * safe_divide(
                backward(forward(safe_divide(step, self.columns))), self.columns
            )

        def curvature(step: Array) -> Array:
            image = forward(safe_divide(mask * step, self.columns))
            return jnp.sum(image**2) + jnp.sum((damping * step) ** 2)

        gradient = mask * self.cosines + (0 if given is None else normal(given))
        forcing = jnp.clip(
            norm(gradient) - self.rounding, jnp.finfo(gradient.dtype).eps ** 0.75, _FORCING
        )

        def solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
            return conjugate_gradients(
                operator,
                rhs,
                forcing,
                _MAX_CG_ITERATIONS,
                lambda v: v / (1 + damping**2),
                curvature,
            )

        return lax.custom_linear_solve(
            lambda step: normal(mask * step) + damping**2 * step, -gradient, solve, symmetric=True
        )


def linearize(problem: LeastSquares, x: Array, ceiling: Array) -> LinearModel:
    """Evaluate the function and its Jacobian at `x`.

    A point whose misfit exceeds `ceiling` will be rejected, so its `factor` may be inaccurate.
    """
    if problem.matrix_free:
        weighted, _, backward = _products(problem, x)
        size = stable_norm(weighted.residuals)
        probes = jax.random.normal(jax.random.key(0), (_PROBES, len(weighted.residuals)), x.dtype)
        columns = stable_norm(jax.vmap(backward, out_axes=1)(varying(probes))) / _PROBES**0.5
        cosines = safe_divide(backward(safe_divide(weighted.residuals, size)), columns)
        factor = None
    else:
        values, blocks = problem.jacobian(x)
        weighted, weigh = problem.weigh(values)
        if problem.box is not None:  # a fixed variable may sit where its slope is infinite
            edges = np.cumsum([len(block) for block in blocks[:-1]], dtype=int)
            fixed = jnp.split(problem.box.lower == problem.box.upper, edges)
            blocks = [jnp.where(f[:, None], 0, b) for f, b in zip(fixed, blocks, strict=True)]
        rows = [*(jax.vmap(weigh)(block) for block in blocks), weighted.residuals[None, :]]
        ceiling = ceiling if weighted.cost is None else jnp.full_like(ceiling, jnp.inf)
        factor, norms = factor_columns(jnp.concatenate(rows), ceiling)
        columns, size = norms[:-1], norms[-1]
        cosines = jnp.sum(factor[:, :-1] * factor[:, -1:], axis=0)
    # Rounding `x` moves the residuals by up to u |J| |x|, and rounding the model by u |y|.
    terms = norm(safe_divide(columns, size) * x) + safe_divide(problem.data_size(weighted), size)
    rounding = jnp.where(size == 0, 1, jnp.minimum(precision(x) * (1 + terms / 2), 1))
    misfit = size if weighted.cost is None else problem.unit * safe_sqrt(2 * weighted.cost)
    influence = None
    if problem.loss in ROBUST:
        influence = safe_divide(stable_norm(weighted.weigh(weighted.residuals)), size)
    rounding = lax.stop_gradient(rounding)
    return LinearModel(x, misfit, size, columns, cosines, influence, rounding, factor)


def _products(
    problem: LeastSquares, x: Array
) -> tuple[Weighted, Callable[[Array], Array], Callable[[Array], Array]]:
    """Return the weighted residuals, and the products with their Jacobian and its transpose."""
    values, pull_back = jax.vjp(problem.values_at, x)
    weighted, weigh = problem.weigh(values)

    def backward(change: Array) -> Array:
        return pull_back(*jax.vjp(weigh, values)[1](change))[0]

    # Transposing the reverse product also serves functions that have no forward mode.
    transposed = jax.vjp(backward, weighted.residuals)[1]
    return weighted, lambda step: transposed(step)[0], backward
