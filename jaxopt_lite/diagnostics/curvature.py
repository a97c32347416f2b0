"""What the derivatives at a point say about it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.derivatives.automatic import gradient, hessian, jacobian, traced_at
from jaxopt_lite.interface.inputs import as_arguments, is_traced, require_callable
from jaxopt_lite.interface.layout import Layout, flatten_start, ravel
from jaxopt_lite.linalg.linearized import equilibrate
from jaxopt_lite.tracing.control import all_finite

# An eigenvalue within this many roundings of zero, per variable, has no sign.
_ROUNDINGS = 16


def classify(
    fun: Callable[..., Any], x: Any, args: Any = (), *, tol: float | None = None, scale: Any = 1.0
) -> str:
    """Say what kind of point `x` is for a scalar `fun`, by the second-derivative test.

    Args:
        fun: The objective. Its units do not matter.
        x: The point, as any pytree of concrete values.
        args: Further arguments of `fun`.
        tol: `x` is stationary if Newton's step moves no variable by more than this fraction of
            `max(|x|, scale)`. The default is the cube root of the dtype's precision.
        scale: The typical size of the variables: a scalar, or shaped like `x`.

    Returns:
        "minimum", "maximum" or "saddle"; "degenerate" where the Hessian cannot tell, as for
        `x**3` and `x**4` at 0; or "not stationary".

    Examples:
        >>> import jaxopt_lite as jl
        >>> [jl.diagnostics.classify(lambda x: x**4 - 2 * x**2, x) for x in (0.0, 0.5, 1.0)]
        ['maximum', 'not stationary', 'minimum']
    """
    if is_traced(x, args):
        raise TypeError("`x` or `args` is traced: call `classify` outside `jit` and `vmap`.")
    values, point, output = _flattened(fun, x, args)
    if output.size != 1:
        raise ValueError(f"`fun` must return one number to be classified, not {output.size}.")
    sizes = flatten_start("scale", scale)[0]
    if sizes.size not in (1, point.size) or not np.all(sizes > 0):
        raise ValueError("`scale` must be positive: one number, or one for each variable.")
    both = jax.jit(lambda z: (gradient(values)(z), hessian(values)(z)))
    slope, matrix = (np.asarray(part, np.float64) for part in both(point))
    if not (np.isfinite(slope).all() and np.isfinite(matrix).all()):
        raise ValueError("`fun` has NaN or infinite derivatives at `x`, so the test cannot apply.")

    eps = float(np.finfo(point.dtype).eps)
    reach = (eps ** (1 / 3) if tol is None else tol) * np.maximum(np.abs(point), sizes)
    # A congruence keeps the signs of the eigenvalues, and takes the units out of their sizes.
    units = np.sqrt(np.prod(np.asarray(equilibrate(jnp.asarray(matrix)), np.float64), axis=0))
    curvatures, axes = np.linalg.eigh(units[:, None] * matrix * units[None, :])
    axes = units[:, None] * axes
    clear = np.abs(curvatures) > _ROUNDINGS * point.size * eps * np.abs(curvatures).max()
    step = -axes[:, clear] @ (slope @ axes[:, clear] / curvatures[clear])
    if np.any(np.abs(step) > reach) or np.any(np.abs(slope) > np.abs(matrix) @ reach):
        return "not stationary"

    # A curvature that one Newton step changes by much is on its way to zero.
    later = np.asarray(both((point + step).astype(point.dtype))[1], np.float64)
    clear &= np.abs(np.sum(axes * (later @ axes), axis=0) - curvatures) < np.abs(curvatures) / 4
    rises, falls = clear & (curvatures > 0), clear & (curvatures < 0)
    if rises.any() and falls.any():
        return "saddle"
    return "minimum" if rises.all() else "maximum" if falls.all() else "degenerate"


def condition(fun: Callable[..., Any], x: Any, args: Any = (), *, scaled: bool = False) -> Array:
    """Return the condition number at `x` of a scalar `fun`'s Hessian, or else of its Jacobian.

    It is the ratio of the largest singular value to the smallest. With `scaled`, rows and
    columns are equilibrated first: what then remains is not cured by a change of units.

    Examples:
        >>> import jaxopt_lite as jl
        >>> bowl = lambda x: x[0] ** 2 + 10 * x[1] ** 2
        >>> print(f"{jl.diagnostics.condition(bowl, [1.0, 1.0]):.1f}")
        10.0
        >>> print(f"{jl.diagnostics.condition(bowl, [1.0, 1.0], scaled=True):.1f}")
        1.0
    """
    values, point, output = _flattened(fun, x, args)
    matrix = (hessian if output.shapes == ((),) else jacobian)(values)(point)
    finite = all_finite(matrix)
    matrix = jnp.where(finite, matrix, 0)  # LAPACK may not return from a NaN
    if scaled:
        # Padding to a square with zeros changes no line's largest entry.
        (m, n), size = matrix.shape, max(matrix.shape)
        rows, columns = equilibrate(jnp.pad(matrix, ((0, size - m), (0, size - n))))
        matrix = rows[:m, None] * matrix * columns[None, :n]
    singular = jnp.linalg.svdvals(matrix)
    ratio = jnp.where(singular[-1] == 0, jnp.inf, singular[0] / singular[-1])
    return jnp.where(finite, ratio, jnp.nan)


def _flattened(
    fun: Callable[..., Any], x: Any, args: Any
) -> tuple[Callable[[Array], Array], Any, Layout]:
    """Return `fun` from a vector to a vector, `x` as one, and the layout of the value."""
    require_callable("fun", fun)
    program, tree = traced_at(fun, x, as_arguments(args))
    point, layout = flatten_start("x", tree)
    output = Layout.of(program.output)
    return lambda z: ravel(program(layout.unravel(z)), point.dtype), point, output
