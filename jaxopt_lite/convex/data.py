"""Checking the arrays of a linear or quadratic program."""

import math
from typing import Any

import jax
import numpy as np

from jaxopt_lite.convex.method import ConvexMethod
from jaxopt_lite.convex.problem import with_margin
from jaxopt_lite.convex.qp import QP
from jaxopt_lite.interface.bounds import make_box
from jaxopt_lite.interface.inputs import (
    as_array,
    is_traced,
    refuse_where,
    require_finite,
    solve_dtype,
)
from jaxopt_lite.interface.layout import Layout

MAX_ORDER = 6_000
"""The largest order of a matrix to factor: 290 MB in float64, and seconds for each iteration."""

MAX_ENTRIES = MAX_ORDER**2


def checked_qp(given: QP, cost: str, method: ConvexMethod) -> QP:
    """Return the program as arrays of the solve's type. `cost` is the user's name for `q`."""
    _require_size(given, cost, method)
    named = {name: value for name, value in given._asdict().items() if value is not None}
    data = [value for name, value in named.items() if name not in ("lower", "upper")]
    real = [leaf for leaf in jax.tree.leaves(data) if not np.iscomplexobj(leaf)]
    dtype = solve_dtype(cost, real, (given.lower, given.upper))
    q = real_array(cost, given.q, dtype)
    if q.ndim != 1 or q.size == 0:
        raise ValueError(
            f"`{cost}` must be a vector with an entry for each variable, not of shape {q.shape}. "
            "For a batch of programs, use `jax.vmap`."
        )
    require_finite(cost, q)
    P = None if given.P is None else _checked_hessian(named["P"], q)
    A_ub, b_ub = _checked_rows("ub", named.get("A_ub"), given.b_ub, q, cost)
    A_eq, b_eq = _checked_rows("eq", named.get("A_eq"), given.b_eq, q, cost)
    box = make_box(given.lower, given.upper, Layout.of(q), dtype, cost)
    lower, upper = (None, None) if box is None else box
    # Whether a side exists follows from how it was given, so that new values compile nothing.
    lower, upper = (
        None if g is None else b for g, b in ((given.lower, lower), (given.upper, upper))
    )
    return QP(P, q, A_ub, b_ub, A_eq, b_eq, lower, upper)


def real_array(name: str, value: Any, dtype: Any) -> Any:
    """Convert to an array of the solve's type."""
    array = as_array(name, value)
    if np.iscomplexobj(array):
        raise TypeError(f"`{name}` is complex: pass its real and imaginary parts separately.")
    with np.errstate(over="ignore"):  # a limit of 1e300 is infinite in float32, as it should be
        return array.astype(dtype)


def in_figures(count: int) -> str:
    """Write out a count of combinations, which may have thousands of digits."""
    return f"{count:,}" if count < 10**30 else f"about 1e{math.log10(count):.0f}"


def _require_size(given: QP, cost: str, method: ConvexMethod) -> None:
    """Refuse a large program before a sparse matrix of it is expanded."""

    def length(name: str, value: Any) -> int:
        if value is None:
            return 0
        shape = value.shape if hasattr(value, "shape") else as_array(name, value).shape
        return shape[0] if shape else 1

    n, p, m = length(cost, given.q), length("A_eq", given.A_eq), length("A_ub", given.A_ub)
    order = method.order(n, p, m)
    if order > MAX_ORDER or n * (m + p) > MAX_ENTRIES:
        raise ValueError(
            f"`{cost}`, `A_eq` and `A_ub` are too large for the dense method {method.name!r}: it "
            f"would factor a matrix of order {order:,} and store {n * (m + p):,} entries, past "
            f"its limits of {MAX_ORDER:,} and {MAX_ENTRIES:,}. Use the matrix-free "
            '`minimize(..., method="augmented-lagrangian")`, or a sparse solver.'
        )


def _checked_hessian(value: Any, q: Any) -> Any:
    P = real_array("P", value, q.dtype)
    if P.shape != (q.size, q.size):
        raise ValueError(
            f"`P` has shape {P.shape} where `q` has {q.size} entries: it must be "
            f"{(q.size, q.size)}."
        )
    require_finite("P", P)
    if not is_traced(P):
        try:
            np.linalg.cholesky(with_margin(P / 2 + P.T / 2))
        except np.linalg.LinAlgError:
            raise ValueError(
                "`P` is not positive semidefinite, so the program is not convex: for a local "
                "minimum, use `minimize` with `eq` and `leq`."
            ) from None
    return P


def _checked_rows(kind: str, matrix: Any, limits: Any, q: Any, cost: str) -> tuple[Any, Any]:
    A_name, b_name = f"A_{kind}", f"b_{kind}"
    if matrix is None and limits is None:
        return None, None
    if matrix is None or limits is None:
        missing, present = (A_name, b_name) if matrix is None else (b_name, A_name)
        raise ValueError(f"`{present}` is given without `{missing}`: pass both, or neither.")
    A, b = real_array(A_name, matrix, q.dtype), real_array(b_name, limits, q.dtype)
    if A.shape == (0,):
        A = A.reshape(0, q.size)
    if A.ndim != 2 or A.shape[1] != q.size:
        raise ValueError(
            f"`{A_name}` has shape {A.shape} where `{cost}` has {q.size} entries: it must be a "
            f"matrix with a row for each constraint and {q.size} columns."
        )
    if b.shape != (len(A),) and not (b.shape == () and len(A) == 1):
        raise ValueError(
            f"`{b_name}` has shape {b.shape} where `{A_name}` has {len(A)} rows: give a vector "
            "with an entry for each row."
        )
    require_finite(A_name, A)
    if kind == "eq":
        require_finite(b_name, b)
    elif not is_traced(b):
        refuse_where(
            np.isnan(b) | (b == -np.inf),
            "`b_ub` is NaN or -inf at {where}: write inf for no limit.",
        )
    return A, b.reshape(len(A))
