"""`fixed_point`."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_lite.core.driver import checked_tol, solve
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import as_arguments, require_callable, with_arguments
from jaxopt_lite.interface.layout import Layout, flatten_start
from jaxopt_lite.interface.nonfinite import explained
from jaxopt_lite.interface.result import Result
from jaxopt_lite.roots.fixed_point.problem import FixedPoint
from jaxopt_lite.tracing.program import trace


@entry_point
def fixed_point(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method | None = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    verbose: bool = False,
) -> Result:
    """Solve `x = fun(x, *args)`, without forming a Jacobian.

    Args:
        fun: Returns the next iterate, in the structure and shapes of `x0`.
        x0: The start, as any pytree. Its float type is that of the solve.
        args: Further arguments of `fun`.
        method: "anderson", the default, "iteration", or a settings object.
        tol: The limit on the result's `optimality`, an estimate of the relative error of `x`. The
            default is `eps ** 0.75` of the dtype.
        maxiter: The most iterations, each one call of `fun`; by default 30,000, and 10,000
            for "iteration".
        history: Whether to record the iterates.
        diff: "implicit" differentiates the equation, "unroll" the steps.
        verbose: Whether to print the progress.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> solve = lambda a: jl.fixed_point(lambda x: a * jnp.cos(x), 0.0).x
        >>> print(f"{solve(1.0):.3f} {jax.grad(solve)(1.0):.3f}")
        0.739 0.442
    """
    require_callable("fun", fun)
    start, layout = flatten_start("x0", x0)
    chosen = resolve("fixed_point", method, "anderson")
    mapping = with_arguments(fun, as_arguments(args))
    function = trace("fun", mapping, layout.unravel(start))
    if not _is_alike(Layout.of(function.output), layout):
        raise ValueError(
            f"`fun` returns {_described(Layout.of(function.output))}, but `x0` is "
            f"{_described(layout)}: return the next iterate alone, and give a start like it."
        )
    if any(map(jnp.iscomplexobj, jax.tree.leaves(function.output))):
        raise TypeError("`fun` returns complex numbers: iterate on real and imaginary parts.")
    tol = checked_tol(tol, chosen, start.dtype)
    problem = FixedPoint(function=function, x0=start, box=None, layout=layout, tol=tol)
    result = solve(
        problem, chosen, tol=tol, maxiter=maxiter, history=history, diff=diff, verbose=verbose
    )
    return explained(result, {"fun": lambda x: mapping(layout.unravel(x))})


def _is_alike(returned: Layout, start: Layout) -> bool:
    """Say whether the entries pair up. A list may stand for a tuple, or for a vector."""
    count = len(returned.shapes)
    sequences = [jax.tree.structure(kind([0] * count)) for kind in (list, tuple)]
    if returned.treedef not in sequences:
        return returned == start
    if start.treedef in sequences:
        return returned.shapes == start.shapes
    return start.shapes == ((count,),) and not any(returned.shapes)


def _described(layout: Layout) -> str:
    tree = layout.treedef.unflatten(f"shape {shape}" for shape in layout.shapes)
    return re.sub(r"'(shape \([\d, ]*\))'", r"\1", repr(tree))
