"""The optimality conditions of a constrained problem, checked at any point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.interface.bounds import make_box
from jaxopt_lite.interface.inputs import as_arguments, is_traced, require_callable
from jaxopt_lite.interface.layout import flatten_start
from jaxopt_lite.interface.result import Multipliers
from jaxopt_lite.minimization.constrained.point import evaluate
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.minimization.request import Request, split_output, trace_constraint
from jaxopt_lite.tracing.control import full_precision
from jaxopt_lite.tracing.program import trace


class KKTReport(NamedTuple):
    """What the derivatives at a point say about it.

    Attributes:
        satisfied: Whether the point is feasible and stationary, with multipliers of the right sign.
        stationarity: The largest entry of the Lagrangian's gradient.
        violation: The largest violation of a constraint or bound.
        complementarity: The largest product of an inequality's or bound's slack and multiplier.
        active: Whether each constraint and bound is reached, shaped like the multipliers.
        multipliers: Those of the right signs, for what is active, that leave the least gradient.
        licq: Whether the gradients of what is active are linearly independent.
        second_order: "sufficient" at a strict local minimum; "violated" where the curvature proves
            that it is no minimum; "inconclusive"; or "not stationary" unless `satisfied`.
        curvature: The eigenvalues of the Lagrangian's Hessian in the directions that the equalities
            and the positive multipliers leave free, per `max(|x|, scale)`.
    """

    satisfied: bool
    stationarity: float
    violation: float
    complementarity: float
    active: Multipliers
    multipliers: Multipliers
    licq: bool
    second_order: str
    curvature: np.ndarray


def kkt(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    eq: Callable[..., Any] | None = None,
    leq: Callable[..., Any] | None = None,
    tol: float | None = None,
    scale: Any = 1.0,
) -> KKTReport:
    """Check the conditions of Karush, Kuhn and Tucker at `x`, however it was found.

    Args:
        fun: The objective. Its units do not matter, nor do those of the constraints.
        x: The point, as any pytree of concrete values.
        args: Further arguments of `fun`, `eq` and `leq`.
        lower: Bounds, as for `minimize`.
        upper: Likewise.
        eq: Returns values that must be zero.
        leq: Returns values that must be zero or less.
        tol: A condition holds if moving `x` by this fraction of `max(|x|, scale)` could make it
            hold. The default is the dtype's precision to the power 0.4.
        scale: The typical size of the variables: a scalar, or shaped like `x`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> disc = lambda x: (x[0] - 4) ** 2 + x[1] ** 2 - 16
        >>> report = jl.diagnostics.kkt(lambda x: x[0], [0.0, 0.0], leq=disc)
        >>> print(report.satisfied, report.multipliers.leq, report.licq, report.second_order)
        True 0.125 True sufficient
        >>> jl.diagnostics.kkt(lambda x: x[0], [8.0, 0.0], leq=disc).satisfied
        False
    """
    problem = _problem(fun, x, as_arguments(args), lower, upper, eq, leq)
    point, dtype, m = problem.request.x0, problem.dtype, problem.rows
    sizes = flatten_start("scale", scale)[0]
    if sizes.size not in (1, point.size) or not np.all(sizes > 0):
        raise ValueError("`scale` must be positive: one number, or one for each variable.")
    tol = float(np.finfo(dtype).eps) ** 0.4 if tol is None else tol
    if not 0 <= tol < 1:
        raise ValueError(f"`tol` must be a fraction from 0 up to 1, not {tol}.")
    sizes = np.maximum(np.abs(point), sizes).astype(float)

    # The bounds join the rows. Variables are in units of `sizes`, and rows have unit gradients.
    gradient, values, jacobian, _ = _derivatives(problem, np.zeros(m, dtype))
    box, identity = jax.device_get(problem.box), np.eye(point.size)
    values = np.concatenate([values, box.lower - point, point - box.upper])
    rows = np.vstack([jacobian, -identity, identity]) * sizes
    norms = np.linalg.norm(rows, axis=1)
    equal = np.arange(len(values)) < problem.equalities
    excess = np.where(equal, np.abs(values), np.maximum(values, 0))
    active, feasible = equal | (values >= -tol * norms), np.all(excess <= tol * norms)
    norms = np.where(norms > 0, norms, 1)
    rows, gradient = rows / norms[:, None], gradient * sizes

    y = np.zeros(len(values))
    y[active] = _signed_least_squares(rows[active].T, -gradient, equal[active])
    hessian = _derivatives(problem, (y / norms)[:m].astype(dtype))[3] * np.outer(sizes, sizes)
    slope = gradient + y @ rows
    terms = np.abs(gradient).max() + np.abs(hessian).sum(axis=1)
    satisfied = bool(feasible and np.all(np.abs(slope) <= tol * terms))

    fixed = np.concatenate([np.zeros(m + point.size, bool), box.lower == box.upper])
    licq = point.size - _null_space(rows[active & ~fixed], tol).shape[1] == np.sum(active & ~fixed)
    strong = equal | fixed | (y > tol * terms.max())
    loose, tight = (_null_space(rows[held], tol) for held in (strong, active))
    curvature, within = (np.linalg.eigvalsh(z.T @ hessian @ z) for z in (loose, tight))
    # One weakly active row cuts off no curvature: of two opposite directions it leaves one.
    lowest = curvature if np.sum(active & ~strong) == 1 else within
    flat = tol * np.abs(hessian).max()
    second_order = "violated" if licq and np.any(lowest < -flat) else "inconclusive"
    second_order = "sufficient" if np.all(curvature > flat) else second_order

    def structured(flat: np.ndarray) -> Multipliers:
        return problem.structured(*np.split(flat, [m, m + point.size]))

    return KKTReport(
        satisfied,
        float(np.abs(slope / sizes).max()),
        float(excess.max()),
        float(np.max(np.abs(y / norms * np.where(active & ~equal, values, 0)))),
        structured(active),
        structured((y / norms).astype(dtype)),
        bool(licq),
        second_order if satisfied else "not stationary",
        curvature,
    )


def _problem(
    fun: Any, x: Any, args: tuple[Any, ...], lower: Any, upper: Any, eq: Any, leq: Any
) -> Constrained:
    require_callable("fun", fun)
    point, layout = flatten_start("x", x)
    request = Request(
        objective=trace(
            "fun", lambda z: split_output(fun(layout.unravel(z), *args), False, z.dtype)[0], point
        ),
        eq=trace_constraint("eq", eq, args, layout, point),
        leq=trace_constraint("leq", leq, args, layout, point),
        x0=point,
        box=make_box(lower, upper, layout, point.dtype, "x"),
        layout=layout,
        has_bounds=True,
    )
    if is_traced(request):
        raise TypeError("`x` or the problem is traced: call `kkt` outside `jit` and `vmap`.")
    return Constrained(request=request)


@jax.jit
@full_precision
def _model(problem: Constrained, y: Any) -> Any:
    return evaluate(problem, problem.request.x0, jnp.ones((), y.dtype), lambda _: y)


def _derivatives(problem: Constrained, y: np.ndarray) -> list[np.ndarray]:
    """Return the gradient, the rows, their Jacobian and the Lagrangian's Hessian in float64."""
    model, finite = _model(problem, y)
    if not finite:
        raise ValueError("A function or its gradient is NaN or infinite at `x`: no test can apply.")
    parts = model.gradient, model.constraints, model.jacobian, model.hessian
    return [np.asarray(part, np.float64) for part in parts]


def _null_space(rows: np.ndarray, tol: float) -> np.ndarray:
    _, values, right = np.linalg.svd(rows)
    return right[np.sum(values > max(tol, 1e-14)) :].T


def _signed_least_squares(matrix: np.ndarray, rhs: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Minimise `|matrix y - rhs|` with `y >= 0` except where `free` (Lawson and Hanson, 1974)."""
    y, used = np.zeros(len(free)), free.copy()
    noise = 1e-13 * np.abs(rhs).max()
    for _ in range(10 * len(free)):
        target = np.zeros_like(y)
        target[used] = np.linalg.lstsq(matrix[:, used], rhs, rcond=1e-12)[0]
        negative = np.flatnonzero(used & ~free & (target < 0))
        if negative.size:  # go until the first multiplier reaches zero, and drop it
            fractions = y[negative] / (y - target)[negative]
            y += fractions.min() * (target - y)
            used[negative[fractions.argmin()]] = False
            continue
        y = target
        gains = np.where(used, 0, (rhs - matrix @ y) @ matrix)
        if gains.max() <= noise:
            break
        used[gains.argmax()] = True
    return y
