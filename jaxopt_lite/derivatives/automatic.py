"""Automatic derivatives, in the cheapest mode that a function supports."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_lite.interface.inputs import require_callable, with_arguments
from jaxopt_lite.interface.layout import Layout, flatten_start
from jaxopt_lite.tracing.program import Program, trace

Function = Callable[..., Any]


def gradient(fun: Function) -> Function:
    """Return `(x, *args) -> ` the gradient of a scalar `fun` in `x`, shaped like `x`.

    It is reverse mode, or forward mode where `fun` holds a `while_loop`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> print(jl.derivatives.gradient(lambda x: x[0] * x[1])([2, 3]))
        [3. 2.]
    """
    require_callable("fun", fun)

    def evaluate(x: Any, *args: Any) -> Any:
        program, x = traced_at(fun, x, args)
        shapes = Layout.of(program.output)
        if shapes.size != 1:
            raise ValueError(
                f"`fun` must return one number, not {shapes.size}: use `jacobian` for several."
            )
        mode = jax.grad if program.code.reverse else jax.jacfwd
        return mode(lambda x: jax.tree.leaves(program(x))[0].reshape(()))(x)

    return evaluate


def jacobian(fun: Function) -> Function:
    """Return `(x, *args) -> ` the Jacobian of `fun` in `x`, laid out as by `jax.jacobian`.

    Forward mode takes a pass for each variable and reverse mode one for each value, so the
    smaller count decides. A `while_loop` forces forward mode, and a `custom_vjp` reverse mode.

    Examples:
        >>> import jaxopt_lite as jl
        >>> print(jl.derivatives.jacobian(lambda x, a: a * x**2)([1, 2], 3.0))
        [[ 6.  0.]
         [ 0. 12.]]
    """
    require_callable("fun", fun)

    def evaluate(x: Any, *args: Any) -> Any:
        program, x = traced_at(fun, x, args)
        tall = Layout.of(x).size <= Layout.of(program.output).size
        forward = program.code.forward and (tall or not program.code.reverse)
        return (jax.jacfwd if forward else jax.jacrev)(program)(x)

    return evaluate


def hessian(fun: Function) -> Function:
    """Return `(x, *args) -> ` the Hessian of a scalar `fun` in `x`, laid out as by `jax.hessian`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> print(jl.derivatives.hessian(lambda x: x[0] ** 2 * x[1])([1, 2]))
        [[4. 2.]
         [2. 0.]]
    """
    return jacobian(gradient(fun))


def hvp(fun: Function) -> Function:
    """Return `(x, v, *args) -> ` the Hessian of `fun` at `x` times `v`, without forming it.

    It is forward mode over reverse, at the cost of a few gradients (Pearlmutter, Neural
    Computation 6, 1994).

    Examples:
        >>> import jaxopt_lite as jl
        >>> print(jl.derivatives.hvp(lambda x: x[0] ** 2 * x[1])([1, 2], [1, 0]))
        [4. 2.]
    """
    slope = gradient(fun)

    def evaluate(x: Any, v: Any, *args: Any) -> Any:
        program, x = traced_at(slope, x, args)
        flat, layout = flatten_start("v", v)
        if layout != Layout.of(x):
            raise ValueError("`v` must have the structure and shapes of `x`.")
        v = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), layout.unravel(flat), x)
        if program.code.forward:
            return jax.jvp(program, (x,), (v,))[1]
        return jax.vjp(program, x)[1](v)[0]  # the Hessian is its own transpose

    return evaluate


def traced_at(fun: Function, x: Any, args: tuple[Any, ...]) -> tuple[Program, Any]:
    """Return `fun` as a program of `x` alone, and `x` as floating-point arrays."""
    flat, layout = flatten_start("x", x)
    x = layout.unravel(jnp.asarray(flat))
    return trace("fun", with_arguments(fun, args), x, in_loop=False), x
