"""`milp`."""

from typing import Any

import numpy as np

from jaxopt_lite.convex.data import checked_qp, real_array
from jaxopt_lite.convex.qp import QP
from jaxopt_lite.convex.simplex import Simplex
from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.discrete.problem import pose
from jaxopt_lite.discrete.results import MILPResult
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import is_traced, namespace, refuse_where, require_choice


@entry_point
def milp(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    *,
    integrality: Any,
    lower: Any = 0.0,
    upper: Any = None,
    method: str | Method | None = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    verbose: bool = False,
) -> MILPResult:
    """Minimise `c'x` as `linprog` does, with some or all of the variables whole numbers.

    Derivatives are those of the linear program with the integer variables held at their values.
    So the integer entries of `x` have none, and the jumps between decisions do not show.

    Args:
        c: The costs, a vector. The widest float type among the data is that of the solve.
        A_ub: A dense or SciPy sparse matrix, with a row for each inequality.
        b_ub: Their limits; `inf` switches a row off.
        A_eq: Likewise for equalities. Rows may depend on each other.
        b_eq: Their right-hand sides.
        integrality: 1 or `True` for an integer variable, 0 or `False` for a continuous one: a
            scalar or a vector.
        lower: A scalar or a vector; `None` and `-inf` mean no bound. The default is 0.
        upper: Likewise. Give 1 for a binary variable.
        method: "branch-and-bound" (the default), "round", or a settings object.
        tol: The relative gap at which to stop: by default 1e-9 in float64 and 1e-5 in float32.
        maxiter: The most nodes after the root; by default a million.
        history: Whether to record the best point and the gap after each node. That takes a row
            for each of `maxiter` nodes, so give `maxiter` too.
        diff: "implicit" or "unroll". Pivots end exactly on a vertex, so the two derivatives
            are the same, and both are computed from that vertex.
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        >>> import jaxopt_lite as jl
        >>> result = jl.milp([-3, -1.5], [[-0.5, 1], [5, 1], [0.5, 1]], [5, 45, 10], integrality=1)
        >>> print(result.x, result.fun, result.success)
        [8. 5.] -31.5 True
    """
    chosen = resolve("milp", method, "branch-and-bound")
    require_choice("diff", diff, ("implicit", "unroll"))
    qp = checked_qp(QP(None, c, A_ub, b_ub, A_eq, b_eq, lower, upper), "c", Simplex())
    problem = pose(qp, _checked_integrality(integrality, qp.q))
    return solve(problem, chosen, tol=tol, maxiter=maxiter, history=history, verbose=verbose)


def _checked_integrality(integrality: Any, c: Any) -> Any:
    if integrality is None:
        raise TypeError(
            "`integrality` is None: give 1 for each integer variable, or use `linprog`."
        )
    kinds = real_array("integrality", integrality, c.dtype)
    if kinds.shape not in ((), (1,), c.shape):
        raise ValueError(
            f"`integrality` has shape {kinds.shape} where `c` has {c.size} entries: give a scalar, "
            "or a 0 or 1 for each variable."
        )
    if not is_traced(kinds):
        refuse_where(
            ~np.isin(kinds, (0, 1)),
            "`integrality` is neither 0 (continuous) nor 1 (integer) at {where}: model a "
            "semi-continuous variable with a binary one that switches its bounds.",
        )
    return namespace(kinds).broadcast_to(kinds, c.shape)
