"""Newton steps in the homogeneous self-dual embedding of a quadratic program.

    P x + C'z + q tau = 0,   C x + s = b tau,   kappa + q'x + b'z + x'Px / tau = 0

with `s z = 0` and `tau kappa = 0`, all four non-negative. This always has a solution. With
`tau > 0` it is the program's, times `tau`; with `kappa > 0` it is a certificate that none exists.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.convex.qp import Point, RowForm


class Iterate(NamedTuple):
    """A point of the embedding, or a direction. `s` is 0 in rows that are no inequalities."""

    x: Array
    z: Array
    s: Array
    tau: Array
    kappa: Array

    @classmethod
    def central(cls, form: RowForm) -> "Iterate":
        """Return a start with all products 1, on which a remote limit has no pull."""
        s, one = jnp.maximum(form.b, 1), jnp.ones((), form.q.dtype)
        z, s = jnp.where(form.unequal, 1 / s, 0), jnp.where(form.unequal, s, 0)
        return cls(jnp.zeros_like(form.q), z, s, one, one)

    def products(self) -> Array:
        """Return the complementary products, `tau kappa` last."""
        return jnp.append(self.s * self.z, self.tau * self.kappa)

    def moved(self, length: Array, direction: "Iterate") -> "Iterate":
        """Take a step."""
        return jax.tree.map(lambda here, way: here + length * way, self, direction)

    def residuals(self, form: RowForm) -> Point:
        """Return the residuals of the first two equations."""
        rows = form.rows(self.x) + self.s - form.b * self.tau
        return Point(
            form.curvature(self.x) + form.combine(self.z) + form.q * self.tau,
            jnp.where(form.equal | form.unequal, rows, 0),
        )

    def room(self, form: RowForm, direction: "Iterate") -> Array:
        """Return the length of step at which the first positive variable reaches 0, at most 2."""
        s, z = (jnp.where(form.unequal, v, 1) for v in (self.s, self.z))
        rates = jnp.where(form.unequal, jnp.minimum(direction.s / s, direction.z / z), 0)
        rate = jnp.minimum(direction.tau / self.tau, direction.kappa / self.kappa)
        return -1 / jnp.minimum(rate, jnp.min(rates, initial=-0.5))


class Linearization(NamedTuple):
    """The embedding's Newton equations, reduced to systems with the KKT matrix.

    A direction is written as a multiple of the iterate plus a rest. The equation for `tau` then
    holds only products and residuals, and not the difference of two nearly equal objectives.

    Attributes:
        response: The rest per unit of `dtau / tau`: the solution for `response_rhs`. `None`
            holds `tau` still, which leaves the ordinary infeasible Newton step.
    """

    unequal: Array
    at: Iterate
    residuals: Point
    response: Point | None = None

    def response_rhs(self) -> Point:
        """Return the right-hand side for `response`."""
        return Point(-self.residuals.x, 2 * self.at.s - self.residuals.z)

    def rhs(self, reduction: Array | float, excess: Array) -> Point:
        """Return the right-hand side that removes a share of the residuals, and `excess`."""
        rx, rz = self.residuals
        return Point(-reduction * rx, self._over_z(excess[:-1]) - reduction * rz)

    def direction(self, reduction: Array | float, excess: Array, solved: Point) -> Iterate:
        """Complete the solution for `rhs` to a direction."""
        x, z, s, tau, kappa = self.at
        dx, dz = solved
        growth = jnp.zeros_like(tau)
        if self.response is not None:
            gap = self.at.products().sum()
            growth = (reduction * gap - excess.sum() + self._work(solved)) / (
                gap - self._work(self.response)
            )
            dx, dz = dx + growth * (x + self.response.x), dz + growth * (z + self.response.z)
        ds = -self._over_z(excess[:-1] + s * dz)
        return Iterate(dx, dz, ds, growth * tau, -excess[-1] / tau - growth * kappa)

    def _over_z(self, values: Array) -> Array:
        return jnp.where(self.unequal, values / jnp.where(self.unequal, self.at.z, 1), 0)

    def _work(self, step: Point) -> Array:
        return jnp.sum(self.residuals.x * step.x) - jnp.sum(self.residuals.z * step.z)
