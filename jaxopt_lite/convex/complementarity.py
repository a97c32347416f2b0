"""Newton's equations for `X S + S X = 2 barrier I` and `A X = b`, near a solution.

Unlike the equations of the central path they stay regular at the solution itself. They give its
derivatives, and the last digits of `X`, which the gap fixes only to its square root.
"""

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_lite.convex.cone import symmetric
from jaxopt_lite.convex.kkt import refine
from jaxopt_lite.convex.qp import Point
from jaxopt_lite.tracing.manual_axes import varying

if TYPE_CHECKING:
    from jaxopt_lite.convex.semidefinite_problem import SemidefiniteProblem

_REFINEMENTS = 4


class Gram:
    """The system `rows dx = f`, `rows' dz - dx = g`, solved by QR and not through `rows rows'`."""

    def __init__(self, mixing: Array, rows: Array) -> None:
        dependent = jnp.diag(~mixing.any(axis=1)).astype(rows.dtype)
        q, self.r = jnp.linalg.qr(jnp.concatenate([(mixing @ rows).T, dependent]))
        self.q, self.mixing = q[: rows.shape[1]], mixing

    def solve(self, f: Array, g: Array) -> Point:
        """Return `dx` and `dz`."""
        middle = solve_triangular(self.r, self.mixing @ f, trans="T") + g @ self.q
        return Point(self.q @ middle - g, solve_triangular(self.r, middle) @ self.mixing)


def residuals(problem: "SemidefiniteProblem", point: Point) -> Point:
    """Return the residuals. Their skew part keeps `X` symmetric."""
    weight = 0 if problem.barrier is None else problem.barrier

    def product(X: Array, S: Array) -> Array:
        centre = weight * jnp.eye(len(X), dtype=X.dtype)
        return symmetric(symmetric(X) @ S) - centre + (X - symmetric(X))

    products = problem.blocks.map(product, point.x, problem.slack(point.z))
    return Point(products, problem.A @ point.x - problem.b)


def project(problem: "SemidefiniteProblem", point: Point) -> Array:
    """Return the semidefinite part of `X - S`, which at a solution is `X`."""

    def block(difference: Array) -> Array:
        vectors, x, _ = _split(difference, problem.barrier)
        return symmetric((vectors * x[None, :]) @ vectors.T)

    return problem.blocks.map(block, point.x - problem.slack(point.z))


def newton_step(problem: "SemidefiniteProblem", point: Point) -> Point:
    """Project, and take a Newton step from there."""
    point = lax.stop_gradient(point._replace(x=project(*lax.stop_gradient((problem, point)))))
    return jax.tree.map(jnp.subtract, point, solve(problem, point, residuals(problem, point)))


def solve(problem: "SemidefiniteProblem", point: Point, rhs: Point) -> Point:
    """Solve with the Jacobian of `residuals`, with the derivatives of an exact solve.

    In the eigenvectors of `X - S`, the first equation reads `s dX + x dS = R` entry by entry,
    with `x` and `s` the means of two eigenvalues. One of them may be 0, so each is shifted by a
    little of the other, and refinement removes the shift.
    """
    data, at = lax.stop_gradient((problem, point))
    blocks, shift = data.blocks, jnp.finfo(data.dtype).eps ** 0.5

    def spectrum(difference: Array) -> tuple[Array, Array, Array]:
        vectors, *values = _split(difference, data.barrier)
        x, s = (symmetric(jnp.broadcast_to(v[None, :], vectors.shape)) for v in values)
        return vectors, x + shift * s + shift**2, s + shift * x + shift**2

    vectors, x, s = blocks.map(spectrum, at.x - data.slack(at.z))
    root = jnp.sqrt(x / s)

    def rotated(matrix: Array) -> Array:
        return blocks.map(lambda V, M: symmetric(V.T @ M @ V), vectors, matrix)

    gram = Gram(data.mixing, jax.vmap(lambda row: root * rotated(row))(data.A))

    def approximate(rhs: Point) -> Point:
        dx, dz = gram.solve(rhs.z, -rotated(rhs.x) / (s * root))
        dX = blocks.map(lambda V, M, R: V @ M @ V.T + R - symmetric(R), vectors, root * dx, rhs.x)
        return Point(dX, -dz)

    def transposed(rhs: Point) -> Point:
        return jax.linear_transpose(approximate, rhs)(rhs)[0]

    return lax.custom_linear_solve(
        lambda step: jax.jvp(partial(residuals, problem), (varying(point),), (step,))[1],
        varying(rhs),
        lambda multiply, rhs: refine(approximate, multiply, _REFINEMENTS, rhs),
        lambda multiply, rhs: refine(transposed, multiply, _REFINEMENTS, rhs),
    )


def _split(difference: Array, barrier: Array | None) -> tuple[Array, Array, Array]:
    """Return the eigenvectors, and eigenvalues as `x - s` with `x s = barrier`, both positive."""
    values, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(difference), difference, 0))
    if barrier is None:
        return vectors, jnp.maximum(values, 0), jnp.maximum(-values, 0)
    large = (jnp.abs(values) + jnp.sqrt(values**2 + 4 * barrier)) / 2
    small = barrier / large
    return vectors, jnp.where(values > 0, large, small), jnp.where(values > 0, small, large)
