"""`least_squares`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.fitting.losses import ROBUST
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.fitting.results import LeastSquaresResult
from jaxopt_lite.interface.bounds import make_box
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import (
    as_arguments,
    as_array,
    refuse_where,
    require_callable,
    require_choice,
    with_arguments,
)
from jaxopt_lite.interface.layout import Layout, flatten_start
from jaxopt_lite.interface.nonfinite import explained
from jaxopt_lite.tracing.program import trace


@entry_point
def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    method: str | Method | None = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    verbose: bool = False,
) -> LeastSquaresResult:
    """Minimise `sum(rho(fun(x, *args)**2)) / 2` over `lower <= x <= upper`.

    Args:
        fun: Returns the residuals, as any pytree of real or complex arrays.
        x0: The start, as any pytree. Its float type is that of the solve.
        args: Further arguments of `fun`.
        lower: A scalar, or bounds shaped like `x0`; a dict may name only some keys.
        upper: Likewise. Equal bounds fix a variable.
        loss: `rho`, as in SciPy: "linear", "huber", "soft_l1", "cauchy" or "arctan".
        f_scale: The residual at which a robust loss leaves the square.
        method: "lm" (the default), "gauss-newton", "dogleg", or a settings object.
        tol: The fit has converged once no Gauss-Newton step could change the residuals by this
            fraction of their norm. The default is 1e-7 in float64, and 1e-4 in float32.
        maxiter: The most steps to accept; 1,000 by default.
        history: Whether to record the iterates.
        diff: "implicit" differentiates the optimality conditions, "unroll" the steps.
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        >>> import jax, jaxopt_lite as jl
        >>> root = lambda a: jl.least_squares(lambda x: x**2 - a, 1.0).x
        >>> print(f"{root(4.0):.3f} {jax.grad(root)(4.0):.3f}")
        2.000 0.250
    """
    require_callable("fun", fun)
    require_choice("loss", loss, ("linear", *ROBUST))
    chosen = resolve("least_squares", method, "lm")
    start, layout = flatten_start("x0", x0)
    residuals = with_arguments(fun, as_arguments(args))
    function = trace("fun", residuals, layout.unravel(start))
    count = Layout.of(function.output).size
    if count == 0:
        raise ValueError("`fun` returned no residuals: check its `return`, and that it has data.")
    problem = LeastSquares(
        function=function,
        x0=start,
        box=make_box(lower, upper, layout, start.dtype),
        f_scale=checked_scale(f_scale, start.dtype),
        layout=layout,
        arguments=layout,
        loss=loss,
        matrix_free=chosen.is_matrix_free(layout.size, count),
    )
    result = solve(
        problem, chosen, tol=tol, maxiter=maxiter, history=history, diff=diff, verbose=verbose
    )
    return explained(result, {"fun": lambda x: residuals(layout.unravel(x))})


def checked_scale(f_scale: Any, dtype: Any) -> Any:
    """Return `f_scale` as a scalar of the solve's type."""
    scale = as_array("f_scale", f_scale).astype(dtype)
    if scale.shape != ():
        raise ValueError(f"`f_scale` must be one number, not an array of shape {scale.shape}.")
    refuse_where(~(scale > 0) | (scale == jnp.inf), "`f_scale` must be positive and finite.")
    return scale
