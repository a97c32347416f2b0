"""Finite differences on the host, and the check of automatic derivatives against them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxopt_lite.derivatives.automatic import traced_at
from jaxopt_lite.derivatives.host import Call, Derivative, Held, precision_of
from jaxopt_lite.derivatives.stencils import check_scheme
from jaxopt_lite.interface.bounds import make_box
from jaxopt_lite.interface.inputs import as_arguments, is_traced, require_callable
from jaxopt_lite.interface.layout import Layout, flatten_start, ravel


def differences(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    scheme: str = "central",
    step: float | None = None,
    lower: Any = None,
    upper: Any = None,
) -> np.ndarray:
    """Return the Jacobian of `fun` at `x` by differences, a row for each value.

    Pytrees are flattened in the order of their leaves, and a scalar `fun` gives its gradient.
    The settings are those of `black_box`, which is the way to difference under `jit` or `vmap`.

    Examples:
        >>> import numpy as np, jaxopt_lite as jl
        >>> print(jl.derivatives.differences(lambda x: np.prod(x), [2.0, 3.0]).round(6))
        [3. 2.]
    """
    require_callable("fun", fun)
    check_scheme(scheme, step)
    if is_traced(x, args):
        raise TypeError("`x` or `args` is traced: under `jit`, use `jacobian(black_box(fun))`.")
    flat, layout = flatten_start("x", x)
    extra = as_arguments(args)
    call = Call(Held(lambda x: fun(x, *extra)), layout, jax.tree.structure(((), {})), ())
    value = call([flat.astype(np.float64)])
    output, double = Layout.of(value), np.dtype(np.float64)
    endless = np.full(layout.size, np.inf)
    bounds = make_box(lower, upper, layout, flat.dtype, "x") or (-endless, endless)
    first = Derivative(call, output, double, scheme, step, precision_of(value), ((0,),))
    matrix = first(bounds, [flat])
    return matrix[0] if output.shapes == ((),) else matrix


@dataclass(frozen=True, eq=False)
class Check:
    """How automatic and differenced derivatives compare. It is true if they agree.

    Attributes:
        ok: Whether `error` is within the tolerance.
        error: The largest disagreement beyond rounding, as a fraction of the entry's size.
        worst: The index of that entry.
        automatic: The Jacobian, laid out as by `differences`.
        differenced: Its approximation.
    """

    ok: bool
    error: float
    worst: tuple[int, ...]
    automatic: np.ndarray
    differenced: np.ndarray

    def __bool__(self) -> bool:
        return self.ok


def check(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    tol: float | None = None,
    lower: Any = None,
    upper: Any = None,
) -> Check:
    """Compare JAX's own Jacobian of `fun` at `x` with central differences.

    It finds a wrong custom rule, a stray `stop_gradient`, or the NaN of an untaken `where`
    branch. To check second derivatives, pass `gradient(fun)`. `tol` is relative, by default the
    cube root of the dtype's precision.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> bool(jl.derivatives.check(jnp.sin, [1.0, 2.0]))
        True
        >>> jl.derivatives.check(lambda x: x[0] * jax.lax.stop_gradient(x[1]), [1.0, 2.0]).worst
        (1,)
    """
    require_callable("fun", fun)
    if is_traced(x, args):
        raise TypeError("`x` or `args` is traced: call `check` outside `jit` and `vmap`.")
    program, point = traced_at(fun, x, as_arguments(args))
    flat, layout = flatten_start("x", point)

    @jax.jit
    def values(z: Any) -> Any:
        """Evaluate with JAX's own rules, whose NaN the program's would hide."""
        inputs = jax.tree.leaves(layout.unravel(z))
        return ravel(jax.core.eval_jaxpr(program.code.jaxpr, program.consts, *inputs), flat.dtype)

    low, high = make_box(lower, upper, layout, flat.dtype, "x") or (None, None)
    differenced = differences(lambda z: values(z.astype(flat.dtype)), flat, lower=low, upper=high)
    # Reverse mode where it works, since it meets faults that forward mode does not.
    slopes = jax.jit((jax.jacrev if program.code.reverse else jax.jacfwd)(values))
    automatic = np.asarray(slopes(flat), np.float64)

    # Differences cannot see an entry that is small beside the rounding of its row's value. And
    # where an entry vanishes, only its change over a short step says what a small error is.
    eps = float(np.finfo(flat.dtype).eps)
    terms = np.abs(values(flat)) + np.abs(differenced) @ np.abs(flat)
    rounding = 4 * eps ** (2 / 3) * terms[:, None] / np.maximum(np.abs(flat), 1)[None, :]
    aside = np.clip(flat + eps**0.5 * np.where(flat == 0, 1, flat), low, high).astype(flat.dtype)
    rounding += np.nan_to_num(np.abs(slopes(aside) - automatic), posinf=0)
    with np.errstate(all="ignore"):
        excess = np.maximum(np.abs(automatic - differenced) - rounding, 0)
        errors = np.where(excess == 0, 0, excess / np.maximum(abs(automatic), abs(differenced)))
    errors = np.where(np.isnan(errors), np.inf, errors)
    if Layout.of(program.output).shapes == ((),):
        errors, automatic, differenced = errors[0], automatic[0], differenced[0]
    worst = tuple(map(int, np.unravel_index(errors.argmax(), errors.shape)))
    error = float(errors[worst])
    ok = error <= (eps ** (1 / 3) if tol is None else tol)
    return Check(ok, error, worst, automatic, differenced)
