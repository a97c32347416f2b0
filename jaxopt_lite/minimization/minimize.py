"""`minimize`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array

from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.interface.bounds import make_box
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import as_arguments, require_callable
from jaxopt_lite.interface.layout import flatten_start
from jaxopt_lite.interface.nonfinite import explained
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.minimization.request import Request, split_output, trace_constraint
from jaxopt_lite.minimization.results import MinimizeResult
from jaxopt_lite.minimization.smooth.transformation import Transformation, is_transformation
from jaxopt_lite.minimization.stages import stages_of
from jaxopt_lite.tracing.program import trace

# A Hessian costs a gradient for each variable, in time and in memory. Past these sizes, that
# outweighs the iterations that it saves.
_FEW_VARIABLES = 100
_HESSIAN_WORKSPACE = 2**25


@entry_point
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    eq: Callable[..., Any] | None = None,
    leq: Callable[..., Any] | None = None,
    has_aux: bool = False,
    method: Any = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    verbose: bool = False,
) -> MinimizeResult:
    """Minimise `fun(x, *args)` over `lower <= x <= upper`, with `eq == 0` and `leq <= 0`.

    Args:
        fun: Returns the objective, one real number.
        x0: The start, as any pytree. Its float type is that of the solve.
        args: Further arguments of `fun`, `eq` and `leq`.
        lower: A scalar, or bounds shaped like `x0`; a dict may name only some keys.
        upper: Likewise. Equal bounds fix a variable.
        eq: `eq(x, *args)` returns any pytree of values that must be zero.
        leq: Likewise, of values that must be zero or less.
        has_aux: Whether `fun` returns `(objective, aux)`. The result then has `aux`.
        method: A name, a settings object or an optax transformation. `None` picks by the
            problem's size and constraints.
        tol: The limit on the result's `optimality`. The default comes from the dtype.
        maxiter: The most steps to accept.
        history: Whether to record the iterates.
        diff: "implicit" differentiates the optimality conditions, "unroll" the steps.
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        >>> import jax, jaxopt_lite as jl
        >>> nearest = lambda p: jl.minimize(lambda x: (x - p) ** 2, 0.0, upper=2.0).x
        >>> print(f"{nearest(3.0):.3f} {nearest(1.0):.3f} {jax.grad(nearest)(1.0):.3f}")
        2.000 1.000 1.000
    """
    require_callable("fun", fun)
    start, layout = flatten_start("x0", x0)
    extra = as_arguments(args)

    def evaluate(x: Array, *args: Any) -> tuple[Array, Any]:
        return split_output(fun(layout.unravel(x), *args), has_aux, start.dtype)

    request = Request(
        objective=trace("fun", lambda x: evaluate(x, *extra)[0], start),
        aux=trace("fun", lambda x: evaluate(x, *extra)[1], start) if has_aux else None,
        eq=trace_constraint("eq", eq, extra, layout, start),
        leq=trace_constraint("leq", leq, extra, layout, start),
        stages=stages_of((fun, eq, leq), (lower, upper), layout, start.dtype),
        x0=start,
        box=make_box(lower, upper, layout, start.dtype),
        layout=layout,
        has_bounds=lower is not None or upper is not None,
    )
    chosen = choose_method(method, request)
    problem = chosen.formulate(request)
    settings = chosen.trace_settings(request, lambda *a: evaluate(*a)[0], extra)
    if settings is not None:
        problem = replace(problem, settings=settings)  # type: ignore[type-var]
    result = solve(
        problem, chosen, tol=tol, maxiter=maxiter, history=history, diff=diff, verbose=verbose
    )
    constraints = {"eq": request.eq, "leq": request.leq}
    return explained(result, {"fun": lambda x: evaluate(x, *extra)[0], **constraints})


def choose_method(method: Any, request: Request) -> MinimizeMethod:
    """Return the settings for the user's `method`; for `None`, those that suit the problem."""
    if is_transformation(method):
        return Transformation(method)
    if method is not None:
        return resolve("minimize", method, "")
    if request.is_constrained:
        dense = resolve("minimize", None, "interior-point")
        return dense if dense.fits(request) else resolve("minimize", None, "augmented-lagrangian")
    limited = "l-bfgs" if request.box is None else "l-bfgs-b"
    return resolve("minimize", None, "trust-exact" if _has_cheap_hessian(request) else limited)


def _has_cheap_hessian(request: Request) -> bool:
    return (
        request.size <= _FEW_VARIABLES
        and request.size * request.largest_array <= _HESSIAN_WORKSPACE
        and not request.objective.code.has_callback
        and request.objective.code.has_hessian
    )
