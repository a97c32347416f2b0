"""Turning what people hold into arrays, and refusing what cannot be solved.

Concrete values stay in NumPy: there a check costs microseconds and compiles nothing, and it
works under `jit` too. A traced value cannot be checked here, and gets a status instead.
"""

import numbers
import os
import sys
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


def is_traced(*trees: Any) -> bool:
    """Say whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """Return `jax.numpy` if any leaf is traced, or else NumPy."""
    return jnp if is_traced(*trees) else np


def is_number_list(node: Any) -> bool:
    """Say whether a node is a plain list or tuple of scalars, or equally long lists of those."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, numbers.Number) or getattr(item, "ndim", 1) == 0 for item in node):
        return True
    rows = all(type(item) is list and is_number_list(item) for item in node)
    return rows and type(node) is list and len({len(item) for item in node}) == 1


def dense(matrix: Any) -> Any:
    """Expand a SciPy sparse matrix."""
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def with_masks(value: Any) -> Any:
    """Join a list of masked rows, whose masks `np.asarray` would drop."""
    if type(value) in (list, tuple) and any(map(np.ma.isMaskedArray, value)):
        with suppress(ValueError):  # ragged rows get their error later
            return np.ma.array(value)
    return value


def as_array(name: str, value: Any) -> Any:
    """Convert numbers, lists, pandas objects, sparse and masked arrays. Masked entries are NaN."""
    if isinstance(value, jax.core.Tracer):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value := with_masks(value), np.ma.MaskedArray):
        return np.ma.filled(value if value.dtype.kind in "fc" else value.astype(float), np.nan)
    try:
        array = np.asarray(dense(value))
        if array.dtype == object and value is not None:  # `None` or pandas' `NA` among numbers
            array = value.to_numpy(float, na_value=np.nan) if hasattr(value, "to_numpy") else array
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be a rectangular array of numbers; this {type(value).__name__} is "
            f"not ({error})."
        ) from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(
            f"`{name}` must hold numbers, not {type(value).__name__} of dtype {array.dtype}: "
            "convert it first (dates to the time elapsed since the first, say)."
        )
    return array


def as_arrays(name: str, tree: Any) -> Any:
    """Convert every leaf of a pytree. A list of numbers is one leaf."""
    return jax.tree.map(lambda leaf: as_array(name, leaf), tree, is_leaf=is_number_list)


def as_arguments(args: Any) -> tuple[Any, ...]:
    """Prepare a function's extra arguments. As in SciPy, a lone one needs no tuple."""

    def convert(leaf: Any) -> Any:
        if hasattr(leaf, "to_numpy") and getattr(leaf, "ndim", 0) == 1:  # a pandas Series
            leaf = as_array("args", leaf)
        warn_if_unresolved("args", leaf)
        return leaf

    return tuple(map(convert, args if isinstance(args, tuple) else (args,)))


def solve_dtype(name: str, *candidates: Any) -> np.dtype:
    """Return the float type of the first candidate that has one, or else JAX's default.

    Python numbers and integers have none. `name` is that of the first candidate.
    """
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(candidates[0])):
        raise TypeError(f"`{name}` is complex: pass its real and imaginary parts separately.")
    for position, candidate in enumerate(candidates):
        dtypes = [
            jnp.finfo(leaf.dtype).dtype
            for leaf in jax.tree.leaves(candidate)
            if isinstance(getattr(leaf, "dtype", None), np.dtype)
            and jnp.issubdtype(leaf.dtype, jnp.inexact)
            and not getattr(leaf, "weak_type", False)
        ]
        if dtypes:
            widest = max(dtypes, key=lambda dtype: dtype.itemsize)
            if widest.itemsize >= 4:
                return np.dtype(jax.dtypes.canonicalize_dtype(widest))
            if position == 0:
                raise TypeError(f"`{name}` is {widest}, too coarse to solve in: use float32.")
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def refuse_where(bad: Any, message: str) -> None:
    """Raise `ValueError` if `bad` is concrete and holds anywhere. `{where}` names the place."""
    if not is_traced(bad) and np.any(bad):
        index = [int(i) for i in np.argwhere(np.atleast_1d(bad))[0]]
        raise ValueError(
            message.replace("{where}", f"index {index[0] if len(index) == 1 else index}")
        )


def require_finite(name: str, array: Any) -> None:
    """Refuse a concrete array with NaN or infinite entries."""
    if not is_traced(array):
        refuse_where(
            ~np.isfinite(array), f"`{name}` is NaN or infinite at {{where}}: give finite values."
        )


def require_representable(name: str, array: Any) -> None:
    """Refuse concrete integers that JAX would wrap around, in narrowing them to 32 bits."""
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu":
        refuse_where(
            array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) != array,
            f"`{name}` holds an integer too large for 32 bits: subtract an offset, or call "
            '`jax.config.update("jax_enable_x64", True)` at start-up.',
        )


def require_callable(name: str, function: Callable[..., Any]) -> None:
    """Refuse what is not a function."""
    if not callable(function):
        remedy = "pass the function itself, not its value"
        if any(map(callable, jax.tree.leaves(function))):
            remedy = "pass one function, which may return a list of values"
        raise TypeError(f"`{name}` must be a function, not {type(function).__name__}: {remedy}.")


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is none of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def warn_if_unresolved(name: str, array: Any, dtype: Any = None) -> None:
    """Warn of data that a solve in `dtype`, by default JAX's, would round together."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu" or array.size == 0:
        return
    if array.dtype == np.float32 or (dtype or jax.dtypes.canonicalize_dtype(float)) != np.float32:
        return
    values = array[np.isfinite(array)].astype(np.float64)
    if values.size == 0:
        return
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
    error, spread = np.abs(rounded - values).max(), np.ptp(values)
    # Random data hold the odd near-duplicate, which is harmless. What spoils a fit is rounding
    # that is visible beside the whole range, or beside the typical gap of an offset series.
    offset = np.abs(values).min() > 10 * spread
    limit = spread * (min(1e-3, 0.25 / values.size) if offset else 1e-3)
    if np.isinf(error) or (spread > 0 and error > max(limit, 1e-5 * spread)):
        warn(
            f"float32 cannot hold the values of `{name}` apart: they span {spread:.3g} and round "
            f'by {error:.3g}. Call `jax.config.update("jax_enable_x64", True)` at start-up and '
            "start from float64 values, or subtract an offset and rescale."
        )


def warn(message: str) -> None:
    """Warn at the line of the user's call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def with_arguments(fun: Callable[..., Any], args: tuple[Any, ...]) -> Callable[[Any], Any]:
    """Return `fun` as a function of `x` alone, with arrays for the lists of numbers it returns."""
    return lambda x: jax.tree.map(jnp.asarray, fun(x, *args), is_leaf=is_number_list)


def as_nonnegative(name: str, value: Any) -> Any:
    """Return one number as an array, after checking it unless it is traced."""
    value = as_array(name, value)
    if value.shape != () or not (is_traced(value) or 0 <= value < np.inf):
        raise ValueError(f"`{name}` must be one finite number, zero or more, not {value}.")
    return value
