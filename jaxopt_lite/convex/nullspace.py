"""The KKT system of an active set, by the null-space method.

It is slower than `kkt`, but decides ranks: what dependent rows or flat directions leave open gets
the least-norm answer, and what they contradict is met in the least-squares sense.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.convex import kkt
from jaxopt_lite.convex.optimality import ROUNDING
from jaxopt_lite.convex.qp import Point, RowForm


class NullSpace(NamedTuple):
    """Factors of `[P C'; C 0]` for the active rows `C`. They carry no derivative.

    Attributes:
        pseudoinverse: That of `C`.
        compliance: The pseudoinverse of `P` on the null space of `C`.
        free: The projector onto that null space.
        flat: The projector onto its directions that `P` does not resist either.
    """

    active: Array
    P: Array
    pseudoinverse: Array
    compliance: Array
    free: Array
    flat: Array

    @classmethod
    def of(cls, form: RowForm, active: Array) -> "NullSpace":
        """Factor the system."""
        form = lax.stop_gradient(form)
        n, dtype = form.q.size, form.q.dtype
        noise = ROUNDING * jnp.finfo(dtype).eps
        rows = _finite(jnp.where(active[:, None], form.dense(), 0))
        left, values, right = jnp.linalg.svd(rows, full_matrices=False)
        ranked = values > noise * jnp.max(values, initial=0)
        pseudoinverse = (right.T * jnp.where(ranked, 1 / values, 0)[None, :]) @ left.T
        free = jnp.eye(n, dtype=dtype) - (right.T * ranked[None, :]) @ right
        if form.hessian is None:
            return cls(active, 0 * free, pseudoinverse, 0 * free, free, free)
        P = _finite(form.hessian.dense())
        values, vectors = jnp.linalg.eigh(free @ P @ free)
        curved = values > noise * jnp.abs(P).sum(axis=1).max()
        vectors = free @ vectors
        compliance = (vectors * jnp.where(curved, 1 / values, 0)[None, :]) @ vectors.T
        flat = (vectors * ~curved[None, :]) @ vectors.T
        return cls(active, P, pseudoinverse, compliance, free, flat)

    def solve(self, rhs: Point) -> Point:
        """Solve with `kkt.product`'s matrix for zero weights."""
        x = self.pseudoinverse @ jnp.where(self.active, rhs.z, 0)
        x += self.compliance @ (rhs.x - self.P @ x)
        return Point(x, jnp.where(self.active, (rhs.x - self.P @ x) @ self.pseudoinverse, rhs.z))


def stationary_point(form: RowForm, space: NullSpace, near: Point) -> Point:
    """Return the solution of the active rows' KKT system that is nearest to a point."""
    x, z = lax.stop_gradient(near._replace(z=jnp.where(space.active, near.z, 0)))
    gradient = form.curvature(x) + form.q + form.combine(z)
    rhs = Point(-gradient, jnp.where(space.active, form.b - form.rows(x), 0))
    step = kkt.solve(form, jnp.zeros_like(z), space.active, space.solve, rhs)
    return Point(x + step.x, z + step.z)


def _finite(matrix: Array) -> Array:
    return jnp.where(jnp.isfinite(matrix), matrix, 0)  # LAPACK may not return from a NaN
