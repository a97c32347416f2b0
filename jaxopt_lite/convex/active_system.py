"""The KKT system of a solution's active rows, `[P C'; C 0]`, which gives its derivatives."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxopt_lite.backends.lanewise import lanewise
from jaxopt_lite.convex import kkt
from jaxopt_lite.convex.nullspace import NullSpace
from jaxopt_lite.convex.optimality import ROUNDING, peak
from jaxopt_lite.convex.qp import Point, RowForm
from jaxopt_lite.tracing.control import when


def solve_active(form: RowForm, active: Array, rhs: Point) -> Point:
    """Return the least-norm solution, with the derivatives of an exact solve.

    The solve is a lanewise function of its own. It so stays one kernel when the products around it
    run over the whole batch, as they do for the gradient of a shared matrix.
    """
    fixed = lax.stop_gradient(form)
    return lax.custom_linear_solve(
        partial(kkt.product, form, jnp.zeros_like(form.b), active),
        rhs,
        lambda _, rhs: lanewise(_solve, fixed, active, rhs),
        symmetric=True,
    )


def _solve(form: RowForm, active: Array, rhs: Point) -> Point:
    """Solve by LU. Only a degenerate solution pays for the decompositions that decide ranks."""
    multiply = partial(kkt.product, form, jnp.zeros_like(form.b), active)
    by_lu, regular = _factorize(form, active)
    return when(
        ~regular,
        lambda: kkt.refine(NullSpace.of(form, active).solve, multiply, 2, rhs),
        kkt.refine(by_lu, multiply, 2, rhs),
    )


def _factorize(form: RowForm, active: Array) -> tuple[kkt.Solver, Array]:
    """Return a solver, and whether the matrix is further from a singular one than its rounding."""
    n, dtype = form.q.size, form.q.dtype
    kept = lax.top_k(active.astype(dtype), min(n, active.size))[1]
    border = jnp.where(active[kept, None], form.dense()[kept], 0)
    P = jnp.zeros((n, n), dtype) if form.hessian is None else form.hessian.dense()
    matrix = jnp.block([[P, border.T], [border, jnp.diag((~active[kept]).astype(dtype))]])
    substitute = partial(lu_solve, lu_factor(matrix))

    # Two steps of inverse iteration, from a vector with no pattern, find the least eigenvalue.
    probe = substitute(jnp.sin(jnp.arange(1, len(matrix) + 1, dtype=dtype) ** 2))
    condition = peak(substitute(probe / peak(probe))) * jnp.abs(matrix).sum(axis=1).max()
    regular = (active.sum() <= n) & (ROUNDING * jnp.finfo(dtype).eps * condition < 1)

    def solver(rhs: Point) -> Point:
        # This waits for the probes: jaxlib can deadlock on two batched LAPACK calls at once.
        stacked = jnp.where(regular, jnp.concatenate([rhs.x, rhs.z[kept]]), 0)
        x, z = jnp.split(substitute(stacked), [n])
        return Point(x, rhs.z.at[kept].set(z))

    return solver, regular
