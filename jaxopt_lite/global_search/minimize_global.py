"""`minimize_global`."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.global_search.domain import as_key, free_axes, make_domain
from jaxopt_lite.global_search.method import GlobalMethod
from jaxopt_lite.global_search.problem import Landscape
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import as_arguments, require_callable
from jaxopt_lite.interface.result import Result
from jaxopt_lite.minimization.method import DENSE_DERIVATIVES
from jaxopt_lite.minimization.request import Request, split_output
from jaxopt_lite.tracing.program import trace


@entry_point
def minimize_global(
    fun: Callable[..., Any],
    args: Any = (),
    *,
    lower: Any,
    upper: Any,
    key: Any = None,
    method: Any = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    verbose: bool = False,
) -> Result:
    """Search `lower <= x <= upper` for the lowest of the minima of `fun(x, *args)`.

    Every method is a heuristic: `success` says that its search ended by its own rule, and never
    proves that no point is lower. Points where `fun` is NaN or infinite are passed over.

    Args:
        fun: Returns the objective, one real number.
        args: Further arguments of `fun`.
        lower: Finite bounds, as any pytree. They give `x` its structure and float type. A scalar
            is spread over the shape of `upper`.
        upper: Likewise. Equal bounds fix a variable.
        key: A `jax.random` key, typed or legacy. Only "grid" needs none.
        method: "multistart" (the default), "grid", "random", "genetic", "kriging", or the
            settings object of one.
        tol: The tolerance of the local solves. See `Kriging` for its meaning there.
        maxiter: The most rounds, batches, generations or, for "kriging", evaluations after the
            first. It cuts a search short; the method's settings make one more thorough.
        history: Whether to record the best point after each iteration.
        diff: "implicit" differentiates the optimality conditions at `x`. "unroll" differentiates
            the steps, and suits only "multistart".
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        >>> import jax, jaxopt_lite as jl
        >>> wells = lambda x, tilt: (x**2 - 1) ** 2 + tilt * x
        >>> key = jax.random.key(0)
        >>> best = lambda tilt: jl.minimize_global(wells, tilt, lower=-2, upper=2, key=key).x
        >>> print(f"{best(0.5):.3f} {best(-0.5):.3f}")
        -1.057 1.057
    """
    require_callable("fun", fun)
    chosen: GlobalMethod = resolve("minimize_global", method, "multistart")
    extra = as_arguments(args)
    box, layout = make_domain(lower, upper, extra)
    key = None if key is None and not chosen.is_random else as_key(key)

    def objective(x: Array, *args: Any) -> Array:
        return split_output(fun(layout.unravel(x), *args), False, box.lower.dtype)[0]

    traced = trace("fun", lambda x: objective(x, *extra), box.lower)
    request = Request(objective=traced, x0=box.lower, box=box, layout=layout)
    problem = Landscape(
        request=request,
        matrix_free=layout.size > DENSE_DERIVATIVES,
        seed=None if key is None else jax.random.key_data(key),
        generator=None if key is None else jax.random.key_impl(key),
        limit=np.int32(0),  # type: ignore[arg-type]
        free=free_axes(box),
    )
    chosen = chosen.adapted(problem)
    _check_options(chosen, tol, diff)
    maxiter = chosen.default_maxiter(problem) if maxiter is None else maxiter
    if isinstance(maxiter, numbers.Real) and maxiter >= 0:  # the driver refuses any other
        problem = replace(problem, limit=np.int32(min(maxiter, 2**31 - 2)))  # type: ignore[arg-type]
    if (local := chosen.local_solver) is not None:
        local.check(request)
        problem = replace(problem, settings=local.trace_settings(request, objective, extra))
    return solve(
        problem, chosen, tol=tol, maxiter=maxiter, history=history, diff=diff, verbose=verbose
    )


def _check_options(method: GlobalMethod, tol: Any, diff: str) -> None:
    """Refuse the options that the method could only ignore."""
    if tol is not None and getattr(method, "polish", True) is False:
        raise ValueError("`tol` is the tolerance of the polish: leave it out with `polish=False`.")
    for part in (method, method.local_solver):
        if diff == "unroll" and part is not None:
            part.refuse_unroll()
