"""`black_box`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_lite.derivatives.host import Call, Derivative, Held, precision_of, widened
from jaxopt_lite.derivatives.stencils import check_scheme
from jaxopt_lite.interface.bounds import make_box
from jaxopt_lite.interface.inputs import is_traced, require_callable
from jaxopt_lite.interface.layout import Layout, flatten_start
from jaxopt_lite.tracing.control import full_precision
from jaxopt_lite.tracing.manual_axes import varying, varying_axes
from jaxopt_lite.tracing.program import is_inexact


def black_box(
    fun: Callable[..., Any],
    *,
    lower: Any = None,
    upper: Any = None,
    output: Any = None,
    scheme: str = "central",
    step: float | None = None,
) -> Callable[..., Any]:
    """Wrap a NumPy function or a simulator, so that JAX and every solver can use it.

    The host evaluates `fun` in float64 through `jax.pure_callback`. Derivatives of any order, in
    any floating-point argument and in either mode, are finite differences. A gradient takes
    about `4 n` evaluations and a Hessian `2 n**2`, so this suits tens of variables.

    Args:
        fun: `fun(x, *args, **keywords)`, without side effects. `x` and the value are pytrees.
        lower: Differences keep `x` above this. Give the solver's own bounds.
        upper: Likewise below.
        output: An example of the value, such as `0.0` or `np.zeros(3)`. Without it, tracing
            calls `fun` once, on numbers near 1 within the bounds, to learn the shapes.
        scheme: "central", or "forward" for a quarter of the evaluations and half the digits.
        step: The step as a fraction of `max(|x|, 1)`; give one for a noisy function. By default
            central differences search for a step that suits the variable's units.

    Examples:
        >>> import numpy as np, jaxopt_lite as jl
        >>> residuals = jl.derivatives.black_box(lambda x: np.exp(x) - [1.5, 2.0])
        >>> print("{:.3f} {:.3f}".format(*jl.least_squares(residuals, [0.0, 0.0]).x))
        0.405 0.693
    """
    require_callable("fun", fun)
    check_scheme(scheme, step)

    @wraps(fun, updated=())
    def boxed(x: Any, /, *args: Any, **keywords: Any) -> Any:
        leaves, treedef = jax.tree.flatten((args, keywords))
        flat, layout = flatten_start("x", x, leaves)
        held = tuple(None if _is_operand(leaf) else Held(leaf) for leaf in leaves)
        call = Call(Held(fun), layout, treedef, held)
        operands = [flat, *filter(_is_operand, leaves)]
        endless = np.full(layout.size, np.inf, flat.dtype)
        bounds = tuple(make_box(lower, upper, layout, flat.dtype, "x") or (-endless, endless))
        example = _probe(call, bounds, operands) if output is None else _example(output)
        shapes = Layout.of(example)
        values = Derivative(call, shapes, flat.dtype, scheme, step, precision_of(example))
        inputs = jax.tree.map(jnp.asarray, (bounds, operands))
        return shapes.unravel(
            _evaluate(values, *(varying(inputs) if varying_axes(inputs) else inputs))
        )

    return boxed


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(derivative: Derivative, bounds: Any, operands: list[Array]) -> Array:
    result = jax.ShapeDtypeStruct(derivative.shape(operands), derivative.dtype)
    value = jax.pure_callback(derivative, result, bounds, operands, vmap_method="sequential")
    return varying(value) if varying_axes(operands) else value


@full_precision
def _differentiate(derivative: Derivative, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Apply the next derivative to the tangents. Only the operands that move are differenced."""
    (bounds, operands), (_, changes) = primals, tangents
    value = _evaluate(derivative, bounds, operands)
    moving = tuple(
        k
        for k, change in enumerate(changes)
        if is_inexact(operands[k]) and not isinstance(change, SymbolicZero)
    )
    if not moving:
        return value, jnp.zeros_like(value)
    if any(jnp.iscomplexobj(operands[k]) for k in moving):
        raise TypeError("`black_box` cannot difference a complex argument: pass its two parts.")
    higher = replace(derivative, axes=(*derivative.axes, moving))
    direction = jnp.concatenate([changes[k].ravel().astype(value.dtype) for k in moving])
    return value, _evaluate(higher, lax.stop_gradient(bounds), operands) @ direction


_evaluate.defjvp(_differentiate, symbolic_zeros=True)


def _is_operand(leaf: Any) -> bool:
    """Say whether an argument passes through JAX. Integers, strings and objects go round it."""
    numeric = isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "fc"
    return numeric or isinstance(leaf, float | Array)


def _example(output: Any) -> Any:
    return jax.tree.map(
        lambda leaf: leaf if hasattr(leaf, "dtype") else np.asarray(leaf, float),
        output,
        is_leaf=lambda node: type(node) is list and all(map(np.isscalar, node)),
    )


def _probe(call: Call, bounds: Any, operands: list[Any]) -> Any:
    """Call the function for the shapes of its value, with stand-ins for what is traced."""

    def known(operand: Any) -> np.ndarray:
        if not is_traced(operand):
            return widened(operand)
        if not is_inexact(operand):
            return np.zeros(operand.shape, operand.dtype)
        # Unequal, so that a matrix or a difference of them is not singular.
        numbers = np.random.default_rng(0).uniform(0.5, 1.0, operand.shape)
        return widened(np.asarray(numbers, operand.dtype))

    if is_traced(bounds):
        raise ValueError("`black_box` has traced bounds to stay within: give `output` as well.")
    point = list(map(known, operands))
    if is_traced(operands[0]):
        point[0] = np.clip(point[0], *bounds)
    try:
        return call(point)
    except Exception as error:
        raise ValueError(
            f"`fun` raised {error!r} when `black_box` called it to learn the shape of its value. "
            "If it is not defined near 1, give `lower` and `upper`, or `output`."
        ) from error
