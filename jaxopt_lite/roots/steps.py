"""A scaled linear model of the equations, and its steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxopt_lite.linalg.gram_schmidt import UNROLLED, back_substitute, triangularize
from jaxopt_lite.linalg.norms import norm, safe_divide, safe_sqrt, stable_norm
from jaxopt_lite.tracing.control import all_finite, select, when


class Model(NamedTuple):
    """A linear model with residuals of unit norm, so that no square leaves the dtype's range.

    Attributes:
        residuals: The residuals over `unit`.
        matrix: Their Jacobian in the scaled variables.
        newton: The full step.
        unit: The norm of the residuals.
        to_step: The factors from a scaled step to one in `x`.
    """

    residuals: Array
    matrix: Array
    newton: Array
    unit: Array
    to_step: Array

    @classmethod
    def of(cls, residuals: Array, matrix: Array, columns: Array, metric: Array) -> "Model":
        """Scale the variables by `metric`. `columns` are the lengths of the matrix's columns."""
        unit = lax.stop_gradient(stable_norm(residuals))
        residuals, normalised = safe_divide(residuals, unit), safe_divide(matrix, columns[None, :])
        share = safe_divide(columns, metric)
        newton = safe_divide(_newton_step(normalised, residuals), share)
        return cls(residuals, normalised * share[None, :], newton, unit, safe_divide(unit, metric))

    def decrease(self, step: Array) -> Array:
        """Return the share of the squared residuals that a scaled step should remove."""
        change = self.matrix @ step
        return lax.stop_gradient(-change @ (2 * self.residuals + change))


def _newton_step(matrix: Array, residuals: Array) -> Array:
    """Solve `matrix step = -residuals`; if it is singular, in the least-squares sense."""

    def least_squares() -> Array:
        factor = triangularize(jnp.concatenate([matrix.T, -residuals[None, :]]))
        return back_substitute(factor[:, :-1], factor[:, -1])

    if len(residuals) <= UNROLLED:
        return least_squares()
    # LAPACK is many times faster at this size, but does not reveal the rank.
    limit = 1 / (len(residuals) * jnp.finfo(matrix.dtype).eps)
    factors = lu_factor(lax.stop_gradient(matrix))
    regular = jnp.abs(jnp.diagonal(factors[0])).min() * limit > 1
    factors = select(regular, factors, (jnp.eye(len(matrix), dtype=matrix.dtype), factors[1]))
    step = lax.custom_linear_solve(
        lambda v: matrix @ v,
        -residuals,
        lambda _, b: lu_solve(factors, b),
        lambda _, b: lu_solve(factors, b, trans=1),
    )
    return when(~regular, least_squares, step)


def dogleg(matrix: Array, gradient: Array, newton: Array, radius: Array) -> tuple[Array, Array]:
    """Return the dogleg step within the radius, and the Cauchy point at which its path bends."""
    slope = stable_norm(gradient)
    downhill = -safe_divide(gradient, slope)
    curvature = stable_norm(matrix @ downhill)
    distance = jnp.minimum(safe_divide(safe_divide(slope, curvature), curvature), radius)
    cauchy = distance * downhill
    inside = stable_norm(newton) <= radius
    radius = jnp.where(inside, 1, radius)
    heading = safe_divide(newton - cauchy, stable_norm(newton - cauchy))
    start = safe_divide(cauchy, radius)
    along = start @ heading
    further = radius * (safe_sqrt(along**2 + 1 - norm(start) ** 2) - along)
    bent = jnp.where((distance < radius) & all_finite(newton), cauchy + further * heading, cauchy)
    return jnp.where(inside, newton, bent), cauchy
