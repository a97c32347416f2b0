"""Quadratics that take given values on too few points to fix them, with the least Hessian.

Among all that interpolate, the one of least Frobenius norm has `H = sum_k mu_k y_k y_k'`, where
the `y_k` are the points' offsets from the best one and the `mu_k` solve a saddle-point system
(Powell, Math. Program. 100, 2004). It is inverted anew for each set, so no error accumulates.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import select

# A Hessian this many times larger than the points call for is a memory of far, huge values.
_STALE = 1e2


class Quadratic(NamedTuple):
    """`g's + s'Hs / 2`."""

    gradient: Array
    hessian: Array

    def __call__(self, steps: Array) -> Array:
        """Evaluate at a step, or at each row."""
        return steps @ self.gradient + jnp.sum((steps @ self.hessian) * steps, axis=-1) / 2

    def about(self, step: Array) -> "Quadratic":
        """Return the same function about another point."""
        return Quadratic(self.gradient + self.hessian @ step, self.hessian)


class Interpolation(NamedTuple):
    """The system of a set of points.

    Attributes:
        units: The directions of the offsets. Using them keeps far and near points in one range.
        weights: One over the offsets' squared lengths; 0 for the best point and unused ones.
        inverse: The inverse of the system, whose unknowns are the `mu_k` and then the gradient.
    """

    units: Array
    weights: Array
    inverse: Array

    @classmethod
    def of(cls, offsets: Array) -> "Interpolation":
        """Set up and invert the system."""
        squares = jnp.sum(offsets * offsets, axis=1)
        weights = safe_divide(1, squares)
        units, linear = offsets * jnp.sqrt(weights)[:, None], offsets * weights[:, None]
        # The ridge keeps a degenerate set solvable, until a better point replaces the culprit.
        ridge = 4 * jnp.finfo(offsets.dtype).eps
        kernel = (units @ units.T) ** 2 / 2 + jnp.diag(jnp.where(squares == 0, 1, ridge))
        spans = jnp.sum(linear * linear, axis=0)
        corner = -jnp.diag(jnp.where(spans == 0, 1, ridge * spans))
        system = jnp.block([[kernel, linear], [linear.T, corner]])
        return cls(units, weights, jnp.linalg.inv(system))

    def fit(self, rises: Array) -> Quadratic:
        """Return the least quadratic that rises so much from the best point to each."""
        m = len(rises)
        unknowns = self.inverse[:, :m] @ (self.weights * rises)
        return Quadratic(unknowns[m:], (self.units.T * unknowns[None, :m]) @ self.units)

    def nearest(self, model: Quadratic, offsets: Array, rises: Array) -> Quadratic:
        """Return the interpolant whose Hessian differs least from that of `model`."""
        change, fresh = self.fit(rises - model(offsets)), self.fit(rises)
        model = Quadratic(model.gradient + change.gradient, model.hessian + change.hessian)
        sound = jnp.max(jnp.abs(model.hessian)) <= _STALE * jnp.max(jnp.abs(fresh.hessian))
        return select(sound, model, fresh)

    def poisedness(self, step: Array) -> Array:
        """Return the factor by which the system's determinant grows if `step` replaces each point.

        It is Powell's denominator `alpha beta + tau^2`, with `tau` the point's Lagrange function.
        """
        m = len(self.weights)
        column = jnp.concatenate([(self.units @ step) ** 2 / 2, step])
        solved = self.inverse @ column
        beta = jnp.maximum((step @ step) ** 2 / 2 - column @ solved, 0)
        alpha = jnp.maximum(jnp.diagonal(self.inverse)[:m], 0)
        return self.weights**2 * (alpha * beta + solved[:m] ** 2)
