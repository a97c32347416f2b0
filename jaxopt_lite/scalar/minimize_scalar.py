"""`minimize_scalar`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.interface.bounds import Box, make_box
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import as_arguments, require_callable, with_arguments
from jaxopt_lite.interface.layout import Layout, flatten_start
from jaxopt_lite.interface.result import Result
from jaxopt_lite.scalar.problem import Univariate
from jaxopt_lite.tracing.program import trace


@entry_point
def minimize_scalar(
    fun: Callable[..., Any],
    args: Any = (),
    *,
    x0: Any = None,
    lower: Any = None,
    upper: Any = None,
    method: str | Method | None = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    verbose: bool = False,
) -> Result:
    """Minimise `fun(x, *args)` over one number, `lower <= x <= upper`.

    Success means that a local minimum is enclosed: on each side of `x`, within the tolerance,
    there is a bound or the function rises.

    Args:
        fun: Returns one real number.
        args: Further arguments of `fun`.
        x0: The start. By default it lies between the bounds, near the only one, or at 0, and
            others are tried if `fun` is not finite there. The float type of the solve is that of
            `x0`, or else of the bounds, or else of `args`.
        lower: The least `x`. Toward a side without a bound, a bracket is grown from the start.
        upper: The greatest `x`.
        method: "brent" (the default), "golden", "bisection", "newton", "secant", "cubic",
            "lipschitz", or a settings object.
        tol: The relative accuracy of `x`, as far as the function's rounding allows. The default
            is `eps ** 0.75` of the dtype. See `Lipschitz` for its meaning there.
        maxiter: The most trial points after the start; 1,000 by default.
        history: Whether to record the iterates.
        diff: "implicit" differentiates the optimality condition, "unroll" the steps.
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> best = lambda a: jl.minimize_scalar(lambda x: jnp.exp(x) - a * x).x
        >>> print(f"{best(2.0):.2f} {jax.grad(best)(2.0):.2f}")
        0.69 0.50
    """
    require_callable("fun", fun)
    chosen = resolve("minimize_scalar", method, "brent")
    extra = as_arguments(args)
    start, layout = flatten_start("x0", 0.0 if x0 is None else x0, (lower, upper), extra)
    if layout.size != 1:
        raise ValueError(
            f"`x0` holds {layout.size} numbers: use `minimize` for several variables, or `vmap` "
            "for several starts."
        )
    if diff == "unroll":
        chosen.refuse_unroll()
    function = trace("fun", with_arguments(fun, extra), layout.unravel(start))
    count = Layout.of(function.output).size
    if count != 1 or any(map(jnp.iscomplexobj, jax.tree.leaves(function.output))):
        raise ValueError(
            f"`fun` must return one real number, not {function.output}: sum it, or use "
            "`least_squares` for residuals."
        )
    endless = np.full(1, np.inf, start.dtype)
    box = make_box(lower, upper, layout, start.dtype) or Box(-endless, endless)  # type: ignore[arg-type]
    problem = Univariate(function, start, box, layout, has_start=x0 is not None)
    chosen.check(problem)
    return solve(
        problem, chosen, tol=tol, maxiter=maxiter, history=history, diff=diff, verbose=verbose
    )
