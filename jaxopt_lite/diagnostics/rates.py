"""How fast a solve converged."""

from typing import Any

import jax
import numpy as np

from jaxopt_lite.interface.inputs import as_array, as_arrays, is_traced
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.interface.result import History, Result

# An error within this many roundings of the iterate says nothing about the method.
_ROUNDINGS = 16


def convergence_order(run: Any, solution: Any = None) -> float:
    """Estimate the order `q` in `error[k + 1] = C * error[k] ** q`: 1 is linear, 2 quadratic.

    It is the slope of a line through the logarithms of successive errors, over the later half
    of those that rounding has not reached.

    Args:
        run: The result of one solve with `history=True`, its history, or a sequence of errors.
        solution: The limit of the iterates. Without it, the lengths of the steps stand in for
            the errors; they shrink with the same order.

    Examples:
        >>> import jaxopt_lite as jl
        >>> print(f"{jl.diagnostics.convergence_order([1e-1, 1e-2, 1e-4, 1e-8]):.2f}")
        2.00
    """
    if is_traced(run, solution):
        raise TypeError("`run` is traced: call `convergence_order` outside `jit` and `vmap`.")
    if isinstance(run, Result):
        if run.history is None:
            raise ValueError("`run` has no history: solve with `history=True`.")
        run = run.history
    if isinstance(run, History):
        errors = _errors(run, solution)
    else:
        errors = np.abs(as_array("run", run)).astype(np.float64)
        if errors.ndim != 1 or solution is not None:
            raise ValueError("`run` must be a result, or a flat list of errors without `solution`.")
    logs = np.log(errors[np.isfinite(errors) & (errors > 0)])
    logs = logs[-max(3, (len(logs) + 1) // 2) :]
    if len(logs) < 3 or np.ptp(logs[:-1]) == 0:
        raise ValueError(
            "`run` has fewer than three different errors above rounding, too few for an order: "
            "start further away, lower `tol`, or use float64."
        )
    return float(np.polyfit(logs[:-1], logs[1:], 1)[0])


def _errors(history: History, solution: Any) -> np.ndarray:
    """Return the size of each iterate's error or step, and NaN where it is lost in rounding."""
    if np.ndim(history.fun) != 1:
        raise ValueError("`run` is a batch: pick one problem, with `result[i]`.")
    points = iterates(history)
    eps = np.finfo(points.dtype).eps
    if solution is None:
        points, errors = points[:-1], np.linalg.norm(np.diff(points.astype(float), axis=0), axis=1)
    else:
        errors = distances(history, solution)
    sizes = np.linalg.norm(points.astype(float), axis=1)
    return np.where(errors > _ROUNDINGS * eps * sizes, errors, np.nan)


def iterates(history: History) -> np.ndarray:
    """Return the iterates as flat vectors, on the last axis."""
    shape = (*np.shape(history.fun), -1)
    return np.concatenate([np.reshape(leaf, shape) for leaf in jax.tree.leaves(history.x)], -1)


def distances(history: History, solution: Any) -> np.ndarray:
    """Return each iterate's Euclidean distance from `solution`."""
    points, limit = iterates(history), ravel(as_arrays("solution", solution), np.float64)
    if limit.size != points.shape[-1]:
        raise ValueError(f"`solution` has {limit.size} numbers, `x` has {points.shape[-1]}.")
    return np.linalg.norm(points - limit, axis=-1)
