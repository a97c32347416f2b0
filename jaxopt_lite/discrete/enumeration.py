"""Exhaustive search over all combinations of given values."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.convex.data import in_figures
from jaxopt_lite.interface.inputs import (
    as_arguments,
    as_array,
    require_callable,
    require_finite,
    require_representable,
)
from jaxopt_lite.interface.result import Result
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.tracing.control import fori_loop, select
from jaxopt_lite.tracing.manual_axes import restricted, varying_axes
from jaxopt_lite.tracing.program import Program, guard_programs, is_inexact, trace

_MAX_POINTS = 2**30  # so that an int32 counts them
_CHUNK = 1024  # points evaluated at once


def exhaustive(fun: Callable[..., Any], choices: Any, args: Any = ()) -> Result:
    """Minimise `fun(x, *args)` by trying every combination of the variables' values.

    Pick it when there are few, since it needs nothing of `fun` and cannot miss. Memory does not
    grow with their number. Of equal points it returns the first, with the last variable running
    fastest. The result's `fun` has the derivative of the function at that point.

    Args:
        fun: A scalar function. `inf` or NaN rules a point out; if all are, the status is
            `INFEASIBLE`, or `NONFINITE` if all are NaN.
        choices: A list with a vector or `range` of values for each variable, and `x` is a vector;
            or a dict of them, and `x` is a dict of scalars. Integers stay integers, and so can
            index, unless a list joins them with floats. More than 2**30 combinations are
            refused.
        args: Further arguments of `fun`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> misfit = lambda x: abs(7 * x[0] + 11 * x[1] - 58)
        >>> result = jl.discrete.exhaustive(misfit, [range(10), range(10)])
        >>> print(result.x, result.fun, result.nfev)
        [2 4] 0 100

    References:
        D. E. Knuth, The Art of Computer Programming, volume 4A, section 7.2.1.1.
    """
    require_callable("fun", fun)
    values, args = _checked_choices(choices), as_arguments(args)
    point = jax.eval_shape(_point, values, jax.ShapeDtypeStruct((), jnp.int32))
    objective = trace("fun", lambda x: fun(x, *args), point)
    output = objective.output
    if getattr(output, "shape", None) != () or jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise ValueError(f"`fun` must return one real number, not {output}.")
    return _search(objective, values)


def _checked_choices(choices: Any) -> Any:
    named = isinstance(choices, Mapping)
    if not (named or isinstance(choices, list | tuple) or getattr(choices, "ndim", 0) == 2):
        raise TypeError(
            "`choices` must be a list or a dict with the values of each variable, such as "
            f"`[range(10), [0.5, 1.5]]`, not {type(choices).__name__}."
        )
    # A range stays as it is until it is known to be small.
    given = {
        key: values if isinstance(values, range) else as_array("choices", values)
        for key, values in (choices.items() if named else enumerate(choices))
    }
    sizes = [_length(key, values) for key, values in given.items()]
    if not sizes:
        raise ValueError("`choices` is empty: give the values of each variable.")
    if (count := math.prod(sizes)) > _MAX_POINTS:
        raise ValueError(
            f"`choices` has {in_figures(count)} combinations, past the limit of {_MAX_POINTS:,}: "
            "give fewer values, or use `milp` or `minimize_global`."
        )
    arrays = {
        key: np.arange(values.start, values.stop, values.step)
        if isinstance(values, range)
        else values
        for key, values in given.items()
    }
    for key, values in arrays.items():
        require_finite(f"choices[{key!r}]", values)
        require_representable(f"choices[{key!r}]", values)
    return arrays if named else list(arrays.values())


def _length(key: Any, values: Any) -> int:
    if isinstance(values, range):
        length = max(0, -((values.start - values.stop) // values.step))  # `len` can overflow
    else:
        length = len(values) if values.ndim == 1 else 0
    if length == 0:
        raise ValueError(f"`choices[{key!r}]` must be a vector with at least one value.")
    return length


@jax.jit
def _point(values: Any, index: Array) -> Any:
    """Return the combination whose positions are the digits of `index`."""
    leaves, treedef = jax.tree.flatten(values)
    digits = jnp.unravel_index(index, [len(leaf) for leaf in leaves])
    picked = [leaf[digit] for leaf, digit in zip(leaves, digits, strict=True)]
    return jnp.stack(picked) if isinstance(values, list) else treedef.unflatten(picked)


@jax.jit
def _search(objective: Program, values: Any) -> Result:
    count = math.prod(len(leaf) for leaf in jax.tree.leaves(values))
    chunk, (fixed, grid) = min(count, _CHUNK), lax.stop_gradient((objective, values))

    def improve(turn: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        indices = jnp.minimum(turn * chunk + jnp.arange(chunk), count - 1).astype(jnp.int32)
        found = jax.vmap(lambda index: fixed(_point(grid, index)))(indices)
        least = jnp.argmax(found == jnp.nanmin(found))
        better = (found[least] < best[1]) | (jnp.isnan(best[1]) & ~jnp.isnan(found[least]))
        return select(better | (turn == 0), (indices[least], found[least]), best)

    start = jnp.zeros((), jnp.int32), jnp.zeros((), objective.output.dtype)
    index, least = fori_loop(0, -(-count // chunk), improve, start)
    status = first_status(
        (jnp.isnan(least), Status.NONFINITE),
        (jnp.isposinf(least), Status.INFEASIBLE),
        (jnp.isneginf(least), Status.UNBOUNDED),
        (True, Status.CONVERGED),
    )
    x, success = _point(values, index), status == Status.CONVERGED.value
    dtype = least.dtype if is_inexact(least) else float
    result = Result(
        x=x,
        fun=guard_programs(objective)(x),
        success=success,
        status=status,
        nit=jnp.asarray(count, jnp.int32),
        nfev=jnp.asarray(count, jnp.int32),
        optimality=jnp.where(success, 0, jnp.inf).astype(dtype),
    )
    return restricted(result, varying_axes((objective, values)))
