"""`root`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.interface.bounds import make_box
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import as_arguments, is_traced, require_callable, with_arguments
from jaxopt_lite.interface.layout import Layout, flatten_start
from jaxopt_lite.interface.nonfinite import explained
from jaxopt_lite.interface.result import Result
from jaxopt_lite.roots.problem import MAX_DENSE, Equations
from jaxopt_lite.roots.relaxation import MANY
from jaxopt_lite.tracing.program import trace


@entry_point
def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    method: str | Method | None = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    verbose: bool = False,
) -> Result:
    """Solve `fun(x, *args) = 0`, with as many equations as variables.

    Args:
        fun: Returns the residuals, as any pytree of real arrays.
        x0: The start, as any pytree. Its float type is that of the solve.
        args: Further arguments of `fun`.
        lower: For "brent", one end of a bracket. For "semismooth-newton", the bounds of a
            complementarity problem: a variable may rest on `lower` if its residual is positive.
        upper: The other end; or the bounds on which a variable with a negative residual rests.
        method: "newton", "newton-krylov", "broyden", "semismooth-newton", "brent", or a settings
            object. The default is "newton", and "newton-krylov" past 2,000 variables. With
            bounds it is "semismooth-newton", or "brent" for one variable between two bounds.
        tol: The limit on the result's `optimality`. The default is `eps ** 0.75` of the dtype.
        maxiter: The most steps to accept; 1,000 by default, and 2,500 for "brent".
        history: Whether to record the iterates.
        diff: "implicit" differentiates the equations, "unroll" the steps.
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        >>> import jax, jaxopt_lite as jl
        >>> sqrt = lambda a: jl.root(lambda x: x**2 - a, 1.0).x
        >>> print(f"{sqrt(4.0):.3f} {jax.grad(sqrt)(4.0):.3f}")
        2.000 0.250
    """
    require_callable("fun", fun)
    start, layout = flatten_start("x0", x0)
    box = make_box(lower, upper, layout, start.dtype)
    if box is None:
        default = "newton" if layout.size <= MAX_DENSE else "newton-krylov"
    else:
        bracketed = layout.size == 1 and _is_finite(lower) and _is_finite(upper)
        default = "brent" if bracketed else "semismooth-newton"
    chosen = resolve("root", method, default)
    residuals = with_arguments(fun, as_arguments(args))
    function = trace("fun", residuals, layout.unravel(start))
    count = Layout.of(function.output).size
    if count != layout.size:
        raise ValueError(
            f"`fun` returns {count} residuals for the {layout.size} variables of `x0`: `root` "
            "needs as many of each. Use `least_squares` for any other number."
        )
    if any(map(jnp.iscomplexobj, jax.tree.leaves(function.output))):
        raise TypeError("`fun` returns complex residuals: return real and imaginary parts.")
    # Relaxation is an inner loop, which `diff="unroll"` could not differentiate.
    relaxes = chosen.relaxes and box is None and layout.size >= MANY and diff != "unroll"
    problem = Equations(
        function=function,
        x0=start,
        box=box,
        layout=layout,
        relaxes_first=relaxes and method is None,
        relaxes_later=relaxes,
    )
    chosen, problem = chosen.prepare(problem)
    result = solve(
        problem, chosen, tol=tol, maxiter=maxiter, history=history, diff=diff, verbose=verbose
    )
    return explained(result, {"fun": lambda x: residuals(layout.unravel(x))})


def _is_finite(bound: Any) -> bool:
    """Say whether one variable's bound is given, and not known to be infinite."""
    leaves = jax.tree.leaves(bound)
    return bool(leaves) and (is_traced(leaves) or bool(np.isfinite(leaves[0]).all()))
