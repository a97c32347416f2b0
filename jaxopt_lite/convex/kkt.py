"""The regularised KKT system `[P C'; C -W]`, for a diagonal `W` of any size from 0 to infinity."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxopt_lite.convex.qp import Point, RowForm, times
from jaxopt_lite.linalg.cholesky import cholesky
from jaxopt_lite.tracing.control import fori_loop

Solver = Callable[[Point], Point]

# Up to this many variables, arithmetic across the lanes of a batch beats LAPACK in each.
_SMALL = 16


def least_shift(dtype: Any) -> float:
    """Return the smallest regularisation that rounding does not drown."""
    return float(jnp.finfo(dtype).eps) ** 0.8


def is_condensed(form: RowForm) -> bool:
    """Say whether all rows are eliminated, which leaves a small definite matrix."""
    return form.P is not None and form.equalities == 0 and form.q.size <= _SMALL


def product(form: RowForm, weights: Array, used: Array, point: Point) -> Point:
    """Multiply by the KKT matrix. Rows that are not `used` read `z = 0`."""
    x, z = point
    return Point(
        form.curvature(x) + form.combine(jnp.where(used, z, 0)),
        jnp.where(used, form.rows(x) - weights * z, z),
    )


def factorize(form: RowForm, weights: Array, used: Array, shift: Array | float) -> Solver:
    """Return a solver for the matrix with `shift` added to `P` and to `W`.

    The shift makes it regular in spite of dependent rows and flat directions. A row is eliminated
    by adding `c c' / w` to `P`, which swamps `P` where `w` is tiny. So the tightest rows, as many
    as there are variables, stay in the matrix, except in small programs with curvature.
    """
    (m, n), p = form.A.shape, form.equalities
    stiffness = jnp.where(used, 1 / (weights + shift), 0)
    general, bounds = form.split(stiffness)
    small = is_condensed(form)
    if small:
        kept = jnp.arange(0)
    elif m <= p + n:
        kept = jnp.arange(m)
    else:
        kept = jnp.concatenate([jnp.arange(p), p + lax.top_k(general[p:], n)[1]])
    eliminated = stiffness if small else stiffness.at[kept].set(0)
    hessian = jnp.diag(sum(bounds, jnp.full_like(form.q, shift)))
    if form.P is not None:
        hessian += form.P
    if kept.size < m:
        hessian += form.A.T @ (eliminated[:m, None] * form.A)
    if small:
        reduced = _by_cholesky(hessian)
    else:
        border = jnp.where(used[kept, None], form.A[kept], 0)
        reduced = _by_lu(hessian, border, jnp.where(used, weights + shift, 1)[kept])

    def substitute(rhs: Point) -> Point:
        top = rhs.x + form.combine(eliminated * rhs.z)
        if small:
            x = reduced(top)
            return Point(x, jnp.where(used, eliminated * (form.rows(x) - rhs.z), rhs.z))
        x, z = jnp.split(reduced(jnp.concatenate([top, rhs.z[kept]])), [n])
        every = (eliminated * (form.rows(x) - rhs.z)).at[kept].set(z)
        return Point(x, jnp.where(used, every, rhs.z))

    return substitute


def refined(form: RowForm, weights: Array, used: Array, shift: Array | float) -> Solver:
    """Return a solver that removes the shift's error and rounding by iterative refinement."""
    approximate = factorize(form, weights, used, shift)
    return partial(refine, approximate, partial(product, form, weights, used), _passes(form))


def proximal(form: RowForm, used: Array, shift: Array) -> Solver:
    """Return a solver for the shifted matrix itself, with no other weights."""

    def multiply(point: Point) -> Point:
        x, z = product(form, jnp.full_like(form.b, shift), used, point)
        return Point(x + shift * point.x, z)

    approximate = factorize(form, jnp.zeros_like(form.b), used, shift)
    return partial(refine, approximate, multiply, _passes(form))


def solve(form: RowForm, weights: Array, used: Array, solver: Solver, rhs: Point) -> Point:
    """Solve by `solver` and refine once, with the derivatives of an exact solve."""
    return lax.custom_linear_solve(
        partial(product, form, weights, used),
        rhs,
        lambda multiply, rhs: refine(solver, multiply, 2, rhs),
        symmetric=True,
    )


def refine(approximate: Solver, multiply: Solver, passes: int, rhs: Point) -> Point:
    """Solve by iterative refinement."""

    def improve(_: Array | None, point: Point) -> Point:
        residual = jax.tree.map(jnp.subtract, rhs, multiply(point))
        return jax.tree.map(jnp.add, point, approximate(residual))

    if passes == 2:
        return improve(None, approximate(rhs))
    return fori_loop(0, passes, improve, jax.tree.map(jnp.zeros_like, rhs))


def _passes(form: RowForm) -> int:
    return 2 if form.q.size <= _SMALL else 3


def _by_lu(hessian: Array, border: Array, weights: Array) -> Callable[[Array], Array]:
    matrix = jnp.block([[hessian, border.T], [border, -jnp.diag(weights)]])
    # The shift is lost in a large diagonal entry, where it could leave a pivot of exactly 0.
    matrix += 4 * jnp.finfo(matrix.dtype).eps * jnp.diag(jnp.diagonal(matrix))
    factors = lu_factor(matrix)
    return lambda rhs: lu_solve(factors, rhs)


def _by_cholesky(matrix: Array) -> Callable[[Array], Array]:
    noise = 4 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix)
    inverse = cholesky(matrix, floor=noise).inverse
    return lambda rhs: times(inverse.T, times(inverse, rhs))
