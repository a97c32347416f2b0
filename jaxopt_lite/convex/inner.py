"""Linear and quadratic programs as subproblems of other methods."""

from jax import Array

from jaxopt_lite.convex.interior_point import InteriorPoint
from jaxopt_lite.convex.problem import prepare
from jaxopt_lite.convex.qp import QP
from jaxopt_lite.convex.results import ConvexResult
from jaxopt_lite.core.driver import solve
from jaxopt_lite.interface.result import Multipliers

__all__ = ["QP", "solve_qp"]


def solve_qp(
    qp: QP,
    x0: Array | None = None,
    multipliers: Multipliers | None = None,
    *,
    tol: Array | float | None = None,
    maxiter: int | None = None,
) -> ConvexResult:
    """Solve a program given as flat arrays, without checking shapes or the convexity of `P`.

    It can be called in a method's `step`, under any transformation. The result has implicit
    derivatives, so `diff="unroll"` passes through it. NaN data and crossed bounds give
    `INVALID_INPUT`.

    Args:
        qp: The program; a linear one has `P=None`.
        x0: A warm start. The method first solves for the rows that are active there,
            which ends the solve if they are the right ones and costs one iteration if not.
        multipliers: Those of a similar program, with `x0`. Their positive entries then name the
            active rows.
        tol: The relative error allowed in the KKT conditions.
        maxiter: The iteration limit.

    Examples:
        >>> import jax.numpy as jnp
        >>> qp = QP(jnp.eye(2), -jnp.ones(2), A_ub=jnp.ones((1, 2)), b_ub=jnp.ones(1))
        >>> cold = solve_qp(qp)
        >>> warm = solve_qp(qp._replace(q=2 * qp.q), cold.x, cold.multipliers)
        >>> print(f"{warm.x[0]:.3f} {warm.multipliers.leq[0]:.3f} {warm.nit}")
        0.500 1.500 0
    """
    return solve(prepare(qp, x0, multipliers), InteriorPoint(), tol=tol, maxiter=maxiter)
