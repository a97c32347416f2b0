"""`linprog` and `quadprog`."""

from dataclasses import replace
from typing import Any

from jaxopt_lite.convex.data import checked_qp, real_array
from jaxopt_lite.convex.interior_point import InteriorPoint
from jaxopt_lite.convex.method import ConvexMethod
from jaxopt_lite.convex.problem import prepare
from jaxopt_lite.convex.qp import QP
from jaxopt_lite.convex.results import ConvexResult
from jaxopt_lite.convex.smoothing import solve_smoothed
from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import is_traced, require_finite


@entry_point
def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    lower: Any = 0.0,
    upper: Any = None,
    method: str | Method | None = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    smoothing: Any = 0.0,
    verbose: bool = False,
) -> ConvexResult:
    """Minimise `c'x` with `A_ub x <= b_ub`, `A_eq x = b_eq` and `lower <= x <= upper`.

    Args:
        c: The costs, a vector. The widest float type among the data is that of the solve.
        A_ub: A dense or SciPy sparse matrix, with a row for each inequality.
        b_ub: Their limits; `inf` switches a row off.
        A_eq: Likewise for equalities. Rows may depend on each other.
        b_eq: Their right-hand sides.
        lower: A scalar or a vector; `None` and `-inf` mean no bound. The default is 0.
        upper: Likewise. Equal bounds fix a variable.
        method: "interior-point" (the default), "simplex", or a settings object.
        tol: The relative error allowed in each KKT condition: by default
            4e-10 in float64 and 7e-5 in float32.
        maxiter: The most iterations or pivots.
        history: Whether to record the best point after each iteration.
        diff: "implicit" differentiates the optimality conditions, "unroll" the steps.
        smoothing: If positive, derivatives are those of the problem with the barrier
            `-smoothing * sum(log(slacks))` added. The values returned stay exact.
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        >>> import jaxopt_lite as jl
        >>> result = jl.linprog([-100, -250], [[1, 1], [40, 120], [6, 12]], [40, 2400, 312])
        >>> print(*(f"{v:.3f}" for v in (*result.x, *result.multipliers.leq)))
        30.000 10.000 25.000 1.875 0.000
    """
    chosen = resolve("linprog", method, "interior-point")
    qp = checked_qp(QP(None, c, A_ub, b_ub, A_eq, b_eq, lower, upper), "c", chosen)
    options = {"tol": tol, "maxiter": maxiter, "history": history, "diff": diff, "verbose": verbose}
    return _solve(qp, None, chosen, smoothing, **options)


@entry_point
def quadprog(
    P: Any,
    q: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    lower: Any = None,
    upper: Any = None,
    x0: Any = None,
    method: str | Method | None = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    smoothing: Any = 0.0,
    verbose: bool = False,
) -> ConvexResult:
    """Minimise `x'Px/2 + q'x` with `A_ub x <= b_ub`, `A_eq x = b_eq` and `lower <= x <= upper`.

    Args:
        P: A positive semidefinite matrix, dense or SciPy sparse. Its symmetric part is used.
        q: The linear costs, a vector.
        A_ub: A matrix with a row for each inequality.
        b_ub: Their limits; `inf` switches a row off.
        A_eq: Likewise for equalities. Rows may depend on each other.
        b_eq: Their right-hand sides.
        lower: A scalar or a vector; `None`, the default, and `-inf` mean no bound.
        upper: Likewise. Equal bounds fix a variable.
        x0: A warm start, such as the solution of a similar program. It need not be feasible.
        method: "interior-point" (the default), "active-set", "primal-dual-active-set", "wolfe",
            or a settings object.
        tol: As for `linprog`.
        maxiter: The most iterations or pivots.
        history: Whether to record the best point after each iteration.
        diff: "implicit" differentiates the optimality conditions, "unroll" the steps.
        smoothing: As for `linprog`.
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> project = lambda y: jl.quadprog(jnp.eye(2), -y, A_eq=[[1, 1]], b_eq=[1], lower=0).x
        >>> y = jnp.array([0.9, 0.5])
        >>> print(*(f"{v:.3f}" for v in (*project(y), *jax.jacobian(project)(y)[0])))
        0.700 0.300 0.500 -0.500
    """
    chosen = resolve("quadprog", method, "interior-point")
    if P is None:
        raise TypeError("`P` is None: give a matrix, or use `linprog`.")
    qp = checked_qp(QP(P, q, A_ub, b_ub, A_eq, b_eq, lower, upper), "q", chosen)
    if x0 is not None:
        if not chosen.takes_start:
            raise ValueError(f'{chosen.name!r} cannot use `x0`: pass `method="active-set"`.')
        x0 = real_array("x0", x0, qp.q.dtype)
        if x0.shape != qp.q.shape:
            raise ValueError(f"`x0` has shape {x0.shape}: it must have that of `q`, {qp.q.shape}.")
        require_finite("x0", x0)
    options = {"tol": tol, "maxiter": maxiter, "history": history, "diff": diff, "verbose": verbose}
    return _solve(qp, x0, chosen, smoothing, **options)


def _solve(qp: QP, x0: Any, method: ConvexMethod, smoothing: Any, **options: Any) -> ConvexResult:
    unchecked = is_traced(qp.P)

    def exact(qp: QP) -> ConvexResult:
        problem = prepare(qp, x0, check_convexity=unchecked, keep_matrices=True)
        return solve(replace(problem, refines=True), method, **options)

    def barrier(qp: QP, weight: Any) -> ConvexResult:
        return solve(
            prepare(qp, smoothing=weight, keep_matrices=True), InteriorPoint(), diff=options["diff"]
        )

    return solve_smoothed(exact, barrier, qp, smoothing, qp.q.dtype)
