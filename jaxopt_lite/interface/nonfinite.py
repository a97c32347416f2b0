"""Why one solve could not start: which value or derivative is not finite, and where.

This runs on the host, once a solve outside all transformations has failed, so it costs the others
nothing.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.interface.display import entry_labels
from jaxopt_lite.interface.inputs import is_traced
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.interface.result import Result
from jaxopt_lite.interface.status import Status
from jaxopt_lite.tracing.program import trace
from jaxopt_lite.tracing.rewrite import replay_in_float64

R = TypeVar("R", bound=Result)

_MOST_NAMED = 3


def explained(
    result: R,
    functions: Mapping[str, Callable[[Any], Any] | None],
    variables: Callable[[], Sequence[str]] | None = None,
    point: Callable[[int], str] | None = None,
) -> R:
    """Put the cause in the message of a result that is `NONFINITE`.

    Args:
        result: What a solve has returned.
        functions: The user's functions of the flat variables, by the name of their argument.
        variables: Returns a name for each variable. By default they are named as parts of `x`.
        point: Names an entry of a function's values, unless that is `eq` or `leq`.
    """
    if is_traced(result) or np.asarray(result.status) != Status.NONFINITE:
        return result
    x = np.asarray(ravel(result.x, result.optimality.dtype))
    names = entry_labels("x", result.x) if variables is None else variables()
    object.__setattr__(result, "_cause", cause_at(x, functions, names, point))
    return result


def cause_at(
    x: np.ndarray,
    functions: Mapping[str, Callable[[Any], Any] | None],
    names: Sequence[str],
    point: Callable[[int], str] | None,
) -> str:
    """Say what is not finite at the flat start `x`; nothing if all is."""
    if not np.isfinite(x).all():
        return f"The start is not finite: {_assignments(names, x, x)}."
    causes = (
        _cause(name, f, x, names, None if name in ("eq", "leq") else point)
        for name, f in functions.items()
        if f is not None
    )
    return next(filter(None, causes), "")


def _cause(
    name: str,
    function: Callable[[Any], Any],
    x: np.ndarray,
    names: Sequence[str],
    point: Callable[[int], str] | None,
) -> str:
    def place(entries: np.ndarray) -> str:
        if np.isfinite(entries).all() or (point is None and entries.size == 1):
            return ""
        label = point or "entry {}".format
        return ", at " + _listed(entries, label)

    def flat(x: Any) -> Any:
        leaves = jax.tree.leaves(function(x))
        return jnp.concatenate([*map(jnp.ravel, leaves), x[:0]])

    values, rows, columns = _examine(flat, x)
    if not np.isfinite(values).all():
        cause = f"`{name}` is not finite at the start{place(values)}."
        remedy = "Check the start and the data."
    elif not (np.isfinite(rows).all() and np.isfinite(columns).all()):
        which = "" if np.isfinite(columns).all() else f" in {_assignments(names, x, columns)}"
        cause = f"The derivative of `{name}`{which} is not finite at the start{place(rows)}."
        remedy = "Start a little away from there."
    else:
        return ""
    if x.dtype == np.float32 and (finite := _is_finite_in_float64(flat, x)) is not False:
        wider = (
            "call `jax.config.update('jax_enable_x64', True)` and give a float64 start, or choose "
            "units in which the numbers are nearer to 1."
        )
        remedy = (
            f"It is finite in float64: {wider}" if finite else f"{remedy} If it overflows, {wider}"
        )
    return f"{cause} {remedy}"


def _examine(function: Callable[[Any], Any], x: np.ndarray) -> list[np.ndarray]:
    """Return the values, and the sums of the Jacobian's rows and of its columns.

    In the matrix itself one infinite slope would spoil its whole row or column, as `0 * inf`.
    """
    program = trace("fun", function, x)

    def examine(x: Any) -> list[Any]:
        values = program(x)
        rows, columns = jnp.zeros_like(values), jnp.zeros_like(x)
        if program.code.forward:
            rows = jax.jvp(program, (x,), (jnp.ones_like(x),))[1]
        if program.code.reverse:
            (columns,) = jax.vjp(program, x)[1](jnp.ones_like(values))
        return [values, rows, columns]

    return list(map(np.asarray, jax.jit(examine)(x)))


def _is_finite_in_float64(function: Callable[[Any], Any], x: np.ndarray) -> bool | None:
    """Run the same operations in float64; `None` if some, such as loops, keep their types.

    The function itself is not traced in float64: JAX remembers the type that it gave each NumPy
    array, and would confuse the two.
    """
    closed = jax.make_jaxpr(function)(x)

    try:
        with jax.enable_x64():
            found = _examine(lambda x: replay_in_float64(closed, x)[0], x.astype(np.float64))
    except (TypeError, ValueError):
        return None
    return all(np.isfinite(entries).all() for entries in found)


def _assignments(names: Sequence[str], x: np.ndarray, entries: np.ndarray) -> str:
    return _listed(entries, lambda k: f"`{names[k]}` = {x[k]:g}")


def _listed(entries: np.ndarray, label: Callable[[int], str]) -> str:
    """Name the first few entries that are not finite."""
    found = np.flatnonzero(~np.isfinite(entries))
    more = f" and {len(found) - _MOST_NAMED:,} more" if len(found) > _MOST_NAMED else ""
    return ", ".join(label(int(k)) for k in found[:_MOST_NAMED]) + more
