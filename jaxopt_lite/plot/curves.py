"""A fitted model's values for drawing: between the data points too, where it has any there."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.fitting.uncertainty.propagation import curve_with_errors

_POINTS = 400
_INVISIBLE = 1e-4  # of the curve's height: a tenth of a pixel in a large figure


class Curve(NamedTuple):
    """The model at rising `x` with its standard error, and at the data in their order."""

    x: np.ndarray
    values: np.ndarray
    spread: np.ndarray
    at_data: np.ndarray


def fitted_curve(model: Callable[..., Any], fit: FitResult, x: np.ndarray, is_log: bool) -> Curve:
    """Return the curve on a fine grid, or on `x` alone if the model couples its points.

    The grid is merged with `x`, and serves only if that leaves the curve and its band unchanged
    at `x`. So what is drawn always passes through the values that were fitted.
    """
    evaluate = partial(_evaluate, model, fit)
    at_data = evaluate(x)
    points, rows = x.astype(float), at_data
    shown = np.isfinite(points) & (points > 0 if is_log else True)
    if shown.any():
        spacing = np.geomspace if is_log else np.linspace
        grid = spacing(points[shown].min(), points[shown].max(), _POINTS)
        merged = np.concatenate([points, np.setdiff1d(grid, points)])
        refined = _in_rising_order(evaluate, merged)
        if refined is not None and _agree(refined[:, : x.size], at_data):
            points, rows = merged, refined
            shown = np.pad(shown, (0, merged.size - x.size), constant_values=True)
    order = np.flatnonzero(shown)[np.argsort(points[shown], kind="stable")]
    values, spread = rows[:, order].astype(float)
    return Curve(x=points[order], values=values, spread=spread, at_data=at_data[0])


def _evaluate(model: Callable[..., Any], fit: FitResult, x: np.ndarray) -> np.ndarray:
    """Return two rows in the fit's dtype: the values, and their standard errors."""
    return np.array([np.broadcast_to(row, x.shape) for row in curve_with_errors(model, x, fit)])


def _in_rising_order(
    evaluate: Callable[[np.ndarray], np.ndarray], x: np.ndarray
) -> np.ndarray | None:
    """Evaluate on sorted points, as an ODE solver needs them. `None` if the model refuses."""
    order = np.argsort(x, kind="stable")
    try:
        return evaluate(x[order])[:, np.argsort(order)]
    except Exception:  # it ran on the data, so however it fails here, it is bound to those
        return None


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether two curves and their bands differ only by rounding, or invisibly."""
    finite = second[0, np.isfinite(second[0])]
    height = np.ptp(finite) if finite.size else 0
    rounding = 16 * np.finfo(second.dtype).eps
    # The tolerance shrinks with the value, since the y axis may be made logarithmic.
    size = np.abs(second[0]) + second[1]
    tolerance = np.nan_to_num(_INVISIBLE * np.fmin(height, size)) + rounding * np.abs(second[0])
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    with np.errstate(invalid="ignore"):
        return bool(np.all(same | (np.abs(first - second) <= tolerance)))
