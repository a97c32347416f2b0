"""`sdp`."""

from typing import Any

import jax
import numpy as np

from jaxopt_lite.convex.data import MAX_ENTRIES, MAX_ORDER, real_array
from jaxopt_lite.convex.interior_point import InteriorPoint
from jaxopt_lite.convex.results import ConvexResult
from jaxopt_lite.convex.semidefinite_problem import prepare
from jaxopt_lite.convex.smoothing import solve_smoothed
from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import dense, require_finite, solve_dtype
from jaxopt_lite.interface.layout import Layout


@entry_point
def sdp(
    C: Any,
    A: Any,
    b: Any,
    *,
    method: str | Method | None = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    smoothing: Any = 0.0,
    verbose: bool = False,
) -> ConvexResult:
    """Minimise `<C, X>` over positive semidefinite `X` with `<A[i], X> = b[i]`.

    `x` is shaped like `C`. `multipliers.eq` belongs to the equalities, and `multipliers.lower`
    is the semidefinite matrix `C + sum(eq[i] * A[i])`. Only symmetric parts of the data count.

    Args:
        C: An `(n, n)` matrix, or a list of the blocks of a block-diagonal one.
        A: An `(m, n, n)` array, or a list of one for each block. Rows may depend on each other.
        b: The `m` right-hand sides.
        method: "interior-point", or its settings object.
        tol: The relative error allowed in feasibility and in the duality gap: by default 1e-8 in
            float64 and 3e-4 in float32.
        maxiter: The most iterations.
        history: Whether to record the best point after each iteration.
        diff: "implicit" differentiates the optimality conditions, "unroll" the steps.
        smoothing: If positive, derivatives are those of the problem with the barrier
            `-smoothing * log(det(X))` added. The values returned stay exact.
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        The least eigenvalue of `C` is the minimum over the matrices of trace 1.

        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> result = jl.sdp([[2, 1], [1, 2]], jnp.eye(2)[None], [1])
        >>> print(f"{result.fun:.3f} {result.x[0, 1]:.3f}")
        1.000 -0.500
    """
    chosen = resolve("sdp", method, "interior-point")
    costs, rows, b, layout = _checked(C, A, b)
    if tol is None:  # near a matrix of low rank, half the digits are lost
        tol = np.finfo(b.dtype).eps ** 0.5
    options = {"tol": tol, "maxiter": maxiter, "history": history, "diff": diff, "verbose": verbose}
    return solve_smoothed(
        lambda data: solve(prepare(data, None, layout), chosen, **options),
        lambda data, weight: solve(prepare(data, weight, layout), InteriorPoint(), diff=diff),
        (costs, rows, b),
        smoothing,
        b.dtype,
    )


def _shape(value: Any) -> tuple[int, ...]:
    """Return the shape of an array or of nested lists of them, without expanding anything."""
    if isinstance(value, list | tuple):
        return (len(value), *(_shape(value[0]) if value else ()))
    return tuple(getattr(value, "shape", ()))


def _checked(C: Any, A: Any, b: Any) -> tuple[list[Any], list[Any], Any, Layout]:
    in_blocks = isinstance(C, list | tuple) and len(_shape(C)) == 3
    if in_blocks and not (isinstance(A, list | tuple) and len(A) == len(C)):
        raise ValueError(f"`C` is a list of {len(C)} blocks: `A` must be a list of as many.")
    costs, rows = (list(C), list(A)) if in_blocks else ([C], [A])
    count = max(_shape(b), default=1)
    entries = sum(max(_shape(block), default=1) ** 2 for block in costs)
    if (count + 1) * entries > MAX_ENTRIES or count > MAX_ORDER:
        raise ValueError(
            f"`A` has {count:,} rows of {entries:,} entries, too large for this dense method: "
            f"it takes {MAX_ORDER:,} rows and {MAX_ENTRIES:,} entries in all. Write `X = V V'` for "
            'the matrix-free `minimize(..., method="augmented-lagrangian")`.'
        )
    costs, rows = jax.tree.map(dense, (costs, rows))
    dtype = solve_dtype("C", (costs, rows, b))

    def converted(name: str, value: Any) -> Any:
        array = real_array(name, value, dtype)
        require_finite(name, array)
        return array

    b = converted("b", b)
    if b.ndim != 1:
        raise ValueError(
            f"`b` must be a vector with an entry for each row, not of shape {b.shape}."
        )
    for i, at in enumerate(f"[{i}]" if in_blocks else "" for i in range(len(costs))):
        costs[i], rows[i] = converted(f"C{at}", costs[i]), converted(f"A{at}", rows[i])
        shape = costs[i].shape
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
            raise ValueError(f"`C{at}` has shape {shape}: give a square matrix, or a list of them.")
        if rows[i].size == b.size == 0:
            rows[i] = rows[i].reshape(0, *shape)
        if rows[i].shape != (b.size, *shape):
            raise ValueError(
                f"`A{at}` has shape {rows[i].shape}: it must be {(b.size, *shape)}, a matrix like "
                f"`C{at}` for each entry of `b`."
            )
    return costs, rows, b, Layout.of(type(C)(costs) if in_blocks else costs[0])
