"""Pictures of several objectives."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopt_lite.interface.inputs import as_array
from jaxopt_lite.interface.result import Result
from jaxopt_lite.multiobjective.dominance import non_dominated
from jaxopt_lite.plot.canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HUB = 0.15  # the radius of an objective's least value, so that no polygon collapses


def pareto(points: Any, names: Sequence[str] | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw points in the space of two objectives, or of three with the third as colour.

    Those that are dominated, or whose solve failed, are hollow.

    Args:
        points: A batch of results from `jl.multiobjective`, or a matrix with a point to a row.
        names: The name of each objective.
        ax: Where to draw.
    """
    values, names = _objectives(points, names)
    if len(names) not in (2, 3):
        raise ValueError(f"`points` must have 2 or 3 objectives, not {len(names)}: use `radar`.")
    solved = np.reshape(points.success, (-1, 1)) if isinstance(points, Result) else True
    efficient = np.asarray(non_dominated(np.where(solved, values, np.nan)))
    ax, best, rest = axes(ax), values[efficient].T, values[~efficient].T
    if not efficient.all():
        ax.scatter(rest[0], rest[1], s=14, facecolors="none", edgecolors="0.6")
    dots = ax.scatter(best[0], best[1], s=20, c=best[2] if len(names) == 3 else None)
    if len(names) == 3:
        ax.figure.colorbar(dots, ax=ax, label=names[2])
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def radar(
    points: Any,
    names: Sequence[str] | None = None,
    *,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each point as a polygon, with a spoke for each of three or more objectives.

    A spoke runs from its objective's least value, near the centre, to its greatest.

    Args:
        points: Results from `jl.multiobjective`, or a matrix with a point to a row.
        names: The name of each objective.
        labels: The name of each point, for the legend.
        ax: Polar Axes to draw on.
    """
    values, names = _objectives(points, names)
    if len(names) < 3:
        raise ValueError(f"`points` must have over 2 objectives, not {len(names)}: use `pareto`.")
    if labels is not None and len(labels) != len(values):
        raise ValueError(f"`labels` must have one entry for each of the {len(values)} points.")
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    radii = _HUB + (1 - _HUB) * (values - low) / np.where(high > low, high - low, np.inf)
    angles = np.linspace(0, 2 * np.pi, len(names) + 1)
    polar: Any = axes(ax, "polar")
    for k, radius in enumerate(np.hstack([radii, radii[:, :1]])):
        (line,) = polar.plot(angles, radius, label=None if labels is None else labels[k])
        polar.fill(angles, radius, color=line.get_color(), alpha=0.1)
    spokes = [f"{name}\n{a:.3g} to {b:.3g}" for name, a, b in zip(names, low, high, strict=True)]
    polar.set_xticks(angles[:-1], spokes)
    polar.set(ylim=(0, 1.05), yticks=[_HUB, 1], yticklabels=[], frame_on=False)
    polar.set(theta_zero_location="N", theta_direction=-1)
    polar.tick_params(pad=14)
    if labels is not None:
        polar.legend(loc="upper left", bbox_to_anchor=(0.9, 1.1))
    return polar


def _objectives(points: Any, names: Any) -> tuple[np.ndarray, list[str]]:
    """Return a matrix with a point to a row, and a name for each column."""
    if isinstance(points, Result):
        values = np.reshape(points.fun, (np.size(points.status), -1))
    else:
        values = np.atleast_2d(as_array("points", points))
    if values.ndim != 2 or not values.size:
        raise ValueError(f"`points` must have a point to a row, not shape {values.shape}.")
    count = values.shape[1]
    if names is not None and len(names) != count:
        raise ValueError(f"`names` must have one entry for each of the {count} objectives.")
    default = [f"objective {k}" for k in range(count)]
    return np.where(np.isfinite(values), values, np.nan), default if names is None else list(names)
