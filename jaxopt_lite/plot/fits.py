"""A fit over its data."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxopt_lite.core.inputs import as_array, require_callable, warn
from jaxopt_lite.core.layout import flatten_start
from jaxopt_lite.derivatives import jacobian
from jaxopt_lite.fitting.parameters import argument_layout, call
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.plot.canvas import axes, panel_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 400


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
        model: As given to `curve_fit`. It is also called between the points.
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
    best, layout = flatten_start("result.x", result.x)

    def curve(parameters: Any, at: np.ndarray) -> Any:
        arguments = argument_layout(layout).unravel(jnp.asarray(parameters))
        return jnp.broadcast_to(call(model, jnp.asarray(at, best.dtype), arguments), at.shape)

    ax = axes(ax)
    if ax.get_xscale() == "log":
        between = np.geomspace(x[x > 0].min(), np.nanmax(x), _POINTS)
    else:
        between = np.linspace(np.nanmin(x), np.nanmax(x), _POINTS)
    try:
        values = np.asarray(curve(best, between))
    except (TypeError, ValueError):  # the model holds arrays of the data's length
        between, values = x, np.asarray(curve(best, x))
    order = np.argsort(between)
    colour = ax.plot(between[order], values[order], label=label)[0].get_color()
    if result.cov is not None and np.isfinite(result.cov).all():
        slopes = np.asarray(jacobian(lambda p: curve(p, between))(best), float)
        variance = np.einsum("ki,ij,kj->k", slopes, np.asarray(result.cov, float), slopes)
        spread = deviations * np.sqrt(np.maximum(variance, 0))
        edges = (values - spread)[order], (values + spread)[order]
        ax.fill_between(between[order], *edges, color=colour, alpha=0.25, linewidth=0)
    else:
        warn("`result` has no finite covariance, so the fit is drawn without a band.")

    below = panel_below(ax, "residuals")
    for panel, points in ((ax, y), (below, y - np.asarray(curve(best, x)))):
        panel.errorbar(x, points, bars, fmt=".", color=colour, linewidth=0.7)
    below.axhline(0, color="0.5", linewidth=0.8)
    below.set_ylabel("residual")
    if label is not None:
        ax.legend()
    return ax


def _checked(xdata: Any, ydata: Any, result: Any) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(result, FitResult):
        raise TypeError(f"`result` must come from `curve_fit`, not be a {type(result).__name__}.")
    if np.ndim(result.status):
        raise ValueError("`result` is a batch: pick one fit and its data, with `result[i]`.")
    x, y = as_array("xdata", xdata), as_array("ydata", ydata)
    if x.ndim != 1 or y.shape != x.shape or np.iscomplexobj(y):
        raise ValueError(
            f"`xdata` and `ydata` must be real vectors of one length, not shapes {x.shape} and "
            f"{y.shape}. For an image, show `result.fun` with `imshow`."
        )
    return x.astype(float), y.astype(float)
