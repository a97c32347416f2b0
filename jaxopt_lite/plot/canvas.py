"""Where a picture goes. matplotlib is imported only here, and only once something is drawn."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: Any, projection: str = "rectilinear") -> "Axes":
    """Return the user's Axes, or those of a new figure."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            message = "`jl.plot` needs matplotlib: run `pip install matplotlib`."
            raise ImportError(message) from error
        return pyplot.figure(layout="constrained").add_subplot(projection=projection)
    if getattr(ax, "name", None) != projection:
        raise TypeError(
            f"`ax` must be one Axes, from `figure.add_subplot(projection={projection!r})`."
        )
    return ax


def panel_below(ax: "Axes", label: str) -> "Axes":
    """Return Axes in the lowest quarter of `ax`'s place, the same ones at every call."""
    for sibling in ax.get_shared_x_axes().get_siblings(ax):
        if sibling.get_label() == f"{label} of {id(ax)}":
            return sibling
    options: dict[str, Any] = {"sharex": ax, "label": f"{label} of {id(ax)}"}
    if (place := ax.get_subplotspec()) is not None:
        grid = place.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
        ax.set_subplotspec(grid[0])
        panel = ax.figure.add_subplot(grid[1], **options)
    else:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + height / 4, width, 3 * height / 4))
        panel = ax.figure.add_axes((left, bottom, width, height / 4.5), **options)
    ax.tick_params(labelbottom=False)
    ax.figure.sca(ax)
    return panel


def tint(colour: Any, fraction: float) -> tuple[float, ...]:
    """Return a colour mixed with a fraction of white. Unlike transparency, it does not add up."""
    from matplotlib.colors import to_rgb

    return tuple(part + fraction * (1 - part) for part in to_rgb(colour))
