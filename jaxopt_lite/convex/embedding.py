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
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import select

_DIVERGENCE = 10  # `kappa / tau` is the duality gap, which starts at about 1
_REMOTE = 1e-2  # `tau` starts at 1, and ends near the inverse of the solution's size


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
        return self.room_at(rates, direction)

    def room_at(self, rates: Array, direction: "Iterate") -> Array:
        """Return `room`, given the relative rates of change of `s` and `z`."""
        rate = jnp.minimum(direction.tau / self.tau, safe_divide(direction.kappa, self.kappa))
        return -1 / jnp.minimum(rate, jnp.min(rates, initial=-0.5))

    def is_diverging(self) -> Array:
        """Say whether the iterate looks more like a certificate than like a solution."""
        return self.kappa > _DIVERGENCE * self.tau

    def is_remote(self) -> Array:
        """Say whether `tau` is vanishing. Along a ray of a singular `P`, so may `kappa` be."""
        return self.tau < _REMOTE


class Linearization(NamedTuple):
    """The embedding's Newton equations, reduced to systems with the KKT matrix.

    A direction is the solution for `rhs`, plus `dtau / tau` times the sum of `base` and the
    solution for `pull`. Toward a solution `base` is the iterate, which leaves the solves little to
    do, and frees the equation for `tau` of the difference of two nearly equal objectives. Toward
    a certificate, where only `tau` shrinks, it is 0.

    Attributes:
        slope: The gradient of the third equation, times `tau`; and `surplus` its residual.
        resistance: Its derivative in `dtau / tau`, negated.
        response: The solution for `pull`. `None` holds `tau` still, which leaves the ordinary
            infeasible Newton step.
    """

    unequal: Array
    at: Iterate
    residuals: Point
    base: Point
    pull: Point
    slope: Point
    surplus: Array
    resistance: Array
    response: Point | None = None

    @classmethod
    def of(cls, form: RowForm, at: Iterate, residuals: Point) -> "Linearization":
        """Set up the equations."""
        (x, z, s, tau, kappa), (rx, rz), gap = at, residuals, at.products().sum()
        near = (Point(x, z), Point(-rx, 2 * s - rz), Point(rx, -rz), gap, gap)
        Px, q, b = (
            form.curvature(x),
            tau * form.q,
            tau * jnp.where(form.equal | form.unequal, form.b, 0),
        )
        resistance = tau * kappa + jnp.sum(x * Px)
        surplus = resistance + jnp.sum(q * x) + jnp.sum(b * z)
        far = (Point(0 * x, 0 * z), Point(-q, b), Point(q + 2 * Px, b), surplus, resistance)
        return cls(form.unequal, at, residuals, *select(at.is_diverging(), far, near))

    def rhs(self, reduction: Array | float, excess: Array) -> Point:
        """Return the right-hand side that removes a fraction of the residuals, and `excess`."""
        rx, rz = self.residuals
        return Point(-reduction * rx, self._over_z(excess[:-1]) - reduction * rz)

    def direction(self, reduction: Array | float, excess: Array, solved: Point) -> Iterate:
        """Complete the solution for `rhs` to a direction."""
        (_, _, s, tau, kappa), (dx, dz) = self.at, solved
        growth = jnp.zeros_like(tau)
        if self.response is not None:
            removed = jnp.where(self.at.is_diverging(), excess[-1], excess.sum())
            growth = (reduction * self.surplus - removed + self._work(solved)) / (
                self.resistance - self._work(self.response)
            )
            dx += growth * (self.base.x + self.response.x)
            dz += growth * (self.base.z + self.response.z)
        ds = -self._over_z(excess[:-1] + s * dz)
        return Iterate(dx, dz, ds, growth * tau, -excess[-1] / tau - growth * kappa)

    def _over_z(self, values: Array) -> Array:
        return jnp.where(self.unequal, values / jnp.where(self.unequal, self.at.z, 1), 0)

    def _work(self, step: Point) -> Array:
        return jnp.sum(self.slope.x * step.x) + jnp.sum(self.slope.z * step.z)
