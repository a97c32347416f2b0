"""A fit over its data."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.interface.inputs import as_array, require_callable, warn
from jaxopt_lite.plot.canvas import axes, panel_below, tint
from jaxopt_lite.plot.curves import fitted_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The data of a later fit on the same Axes must not cover an earlier curve.
_DATA_LAYER, _BAND_LAYER, _CURVE_LAYER = 2.0, 2.2, 2.4


def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: FitResult,
    *,
    sigma: Any = None,
    deviations: float = 2.0,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the data, the fitted curve and its confidence band, with the residuals underneath.

    The band is the curve's own uncertainty, propagated linearly from `result.cov`. The residuals,
    data less model, take the lowest quarter of `ax`'s place.

    Args:
        model: As given to `curve_fit`. It is also called between the points, and drawn there
            unless it couples them, as a convolution or a cumulative sum does.
        xdata: A vector.
        ydata: A real vector of that length.
        result: One result of `curve_fit`; of a batch, `results[i]`.
        sigma: One deviation or one for each point, to draw as error bars.
        deviations: The half-width of the band in standard errors. With many points, 2 is 95%.
        label: For the legend.
        ax: Where to draw. If its x scale is logarithmic, so is the spacing of the curve's points.
    """
    require_callable("model", model)
    x, y = _checked(xdata, ydata, result)
    bars = None if sigma is None else as_array("sigma", sigma)
    if bars is not None and bars.shape not in ((), y.shape):
        raise ValueError("`sigma` must be one deviation, or one for each point.")
    has_band = result.cov is not None and np.isfinite(result.cov).all()
    if not has_band:
        warn("`result` has no finite covariance, so the fit is drawn without a band.")

    ax = axes(ax)
    curve = fitted_curve(model, result, as_array("xdata", xdata), ax.get_xscale() == "log")
    (line,) = ax.plot(curve.x, curve.values, label=label, zorder=_CURVE_LAYER)
    colour = line.get_color()
    if has_band:
        edges = curve.values - deviations * curve.spread, curve.values + deviations * curve.spread
        ax.fill_between(curve.x, *edges, color=colour, alpha=0.3, linewidth=0, zorder=_BAND_LAYER)

    below = panel_below(ax, "residuals")
    # The more the points crowd, the less each needs to stand out and the more they hide.
    size, paleness = (
        np.interp(np.log10(x.size), (1.5, 3.5), ends) for ends in ((7, 3), (0.3, 0.65))
    )
    style: dict[str, Any] = {"color": tint(colour, paleness), "markersize": size, "linewidth": 0.7}
    for panel, points in ((ax, y), (below, y - curve.at_data)):
        panel.errorbar(x, points, bars, fmt=".", zorder=_DATA_LAYER, **style)
    below.axhline(0, color="0.3", linewidth=0.8, zorder=_CURVE_LAYER)
    below.set_ylabel("residual")
    if label is not None:
        ax.legend()
    return ax


def _checked(xdata: Any, ydata: Any, result: Any) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(result, FitResult):
        raise TypeError(f"`result` must come from `curve_fit`, not be a {type(result).__name__}.")
    if hasattr(result, "curve_status"):
        raise ValueError("`result` is a global fit: pick one curve, with `result.curves[i]`.")
    if np.ndim(result.status):
        raise ValueError("`result` is a batch: pick one fit and its data, with `result[i]`.")
    x, y = as_array("xdata", xdata), as_array("ydata", ydata)
    if x.ndim != 1 or y.shape != x.shape or np.iscomplexobj(y):
        raise ValueError(
            f"`xdata` and `ydata` must be real vectors of one length, not shapes {x.shape} and "
            f"{y.shape}. For an image, show `result.fun` with `imshow`."
        )
    return x.astype(float), y.astype(float)
