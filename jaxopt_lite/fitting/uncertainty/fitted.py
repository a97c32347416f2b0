"""The fit that intervals start from."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from jaxopt_lite.core.driver import checked_tol
from jaxopt_lite.fitting.curve_fit import curve_fit
from jaxopt_lite.fitting.request import FitRequest, pose
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.fitting.uncertainty.quantiles import odds_of
from jaxopt_lite.fitting.uncertainty.results import Intervals
from jaxopt_lite.interface import advice
from jaxopt_lite.interface.bounds import Box, or_endless
from jaxopt_lite.interface.inputs import as_array, is_traced
from jaxopt_lite.interface.modules import has_sealed, unsealed

T = TypeVar("T", bound=Intervals)

_KEYWORDS = [
    name
    for name, parameter in inspect.signature(curve_fit).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
]
_OF_THE_DRIVER = "tol", "maxiter", "history", "diff", "verbose"


class Fitted(NamedTuple):
    """A posed fit with its result, and the confidence level that is asked for."""

    request: FitRequest
    fit: FitResult
    level: Any
    odds: Any
    tol: Any


def fitted(
    entry: str,
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any,
    level: Any,
    options: dict[str, Any],
) -> Fitted:
    """Do what `curve_fit` does with these `options`, on behalf of the function `entry`."""
    for name in options:
        if name not in _KEYWORDS:
            remedy = advice.for_keyword("curve_fit", name, ["level", *_KEYWORDS])
            raise TypeError(f"`{entry}` has no `{name}`. {remedy}")
    posed = {name: value for name, value in options.items() if name not in _OF_THE_DRIVER}
    request, _, describe = pose(model, xdata, ydata, p0, **posed)
    dtype = request.problem.dtype
    odds = odds_of(level, dtype)
    fit = describe(request.solve(**{k: v for k, v in options.items() if k not in posed}))
    level, tol = (
        as_array("level", level).astype(dtype),
        checked_tol(options.get("tol"), request.method, dtype),
    )
    return Fitted(request, fit, level, odds, tol)


def bounds_of(request: FitRequest) -> Box:
    """Return the bounds, infinite if there are none."""
    problem = request.problem
    return or_endless(problem.box, problem.layout.size, problem.dtype)


def presented(intervals: T) -> T:
    """Give a module among the parameters its settings back, as an entry point does."""
    if is_traced(intervals) or not has_sealed(intervals.low):
        return intervals
    object.__setattr__(intervals.fit, "x", unsealed(intervals.fit.x))  # a copy loses the names
    return replace(intervals, low=unsealed(intervals.low), high=unsealed(intervals.high))
