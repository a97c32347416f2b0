"""Pictures of the iterates: how fast they converge, and where they go."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.diagnostics.rates import distances, iterates
from jaxopt_lite.interface.inputs import as_arguments, require_callable, require_choice
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.interface.result import Result
from jaxopt_lite.plot.canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 200
_MOST_MARKED = 100  # more iterates than this are only a line


def convergence(
    results: Result | Mapping[str, Result],
    quantity: str | None = None,
    *,
    solution: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a measure of each iterate against the iteration, on a log scale unless it is negative.

    Args:
        results: A result with `history=True`, or a dict of them by label. A batch has a line for
            each problem.
        quantity: "optimality", "fun", or "error", the distance from `solution`. The default is
            "error" if `solution` is given, and otherwise "optimality".
        solution: The limit of the iterates, shaped like `x`.
        ax: Where to draw.
    """
    quantity = quantity or ("optimality" if solution is None else "error")
    require_choice("quantity", quantity, ("optimality", "fun", "error"))
    if (quantity == "error") != (solution is not None):
        raise ValueError("`solution` goes with `quantity='error'`: give both or neither.")
    histories = {label: run.history for label, run in _labelled(results).items()}
    series = {
        label: distances(history, solution) if quantity == "error" else getattr(history, quantity)
        for label, history in histories.items()
    }
    ax = axes(ax)
    for label, values in series.items():
        steps = np.broadcast_to(np.arange(values.shape[-1]), values.shape)
        _draw(ax, np.stack([steps, values], -1), label)
    drawn = np.concatenate([np.ravel(line.get_ydata()) for line in ax.lines])
    is_positive = np.any(drawn > 0) and not np.any(drawn < 0)
    ax.set_yscale("log" if is_positive else "linear")
    ax.locator_params("x", integer=True)
    ax.set(xlabel="iteration", ylabel=quantity)
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def path(
    fun: Callable[..., Any],
    results: Result | Mapping[str, Result],
    args: Any = (),
    *,
    eq: Callable[..., Any] | None = None,
    leq: Callable[..., Any] | None = None,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the iterates of a problem in two variables over the contours of its function.

    The contours are spaced by the area that they enclose, which suits any scale. A star marks `x`.

    Args:
        fun: The objective. Residuals are drawn as the sum of their squares.
        results: A result with `history=True`, or a dict of them by label. A batch has a line for
            each problem.
        args: Further arguments of `fun`, `eq` and `leq`.
        eq: Equalities, drawn as dashed curves.
        leq: Inequalities. The region that they exclude is shaded.
        xlim: The range of the first variable. By default the picture holds all the iterates.
        ylim: Likewise for the second.
        ax: Where to draw.
    """
    require_callable("fun", fun)
    runs = _labelled(results)
    points = {label: iterates(run.history) for label, run in runs.items()}
    if (sizes := {found.shape[-1] for found in points.values()}) != {2}:
        raise ValueError(f"`results` must have two variables, not {max(sizes - {2})}.")
    first = next(iter(runs.values()))
    layout = Layout.of(
        jax.tree.map(lambda leaf: leaf[(0,) * first.history.fun.ndim], first.history.x)
    )
    grid = _window(np.concatenate([found.reshape(-1, 2) for found in points.values()]), xlim, ylim)

    def on_grid(function: Callable[..., Any]) -> np.ndarray:
        def at(point: Any) -> Any:
            return ravel(function(layout.unravel(point), *as_arguments(args)), point.dtype)

        values = jax.vmap(at)(jnp.asarray(grid.reshape(2, -1).T, first.history.fun.dtype))
        return np.asarray(values).T.reshape(-1, _GRID, _GRID)

    has_aux = getattr(first, "aux", None) is not None
    ax, values = axes(ax), on_grid((lambda *given: fun(*given)[0]) if has_aux else fun)
    _contours(ax, grid, values[0] if len(values) == 1 else np.sum(values**2, axis=0))
    if leq is not None:
        ax.contourf(*grid, on_grid(leq).max(axis=0), [0, np.inf], colors="0.5", alpha=0.25)
    for values in () if eq is None else on_grid(eq):
        ax.contour(*grid, values, [0], colors="black", linestyles="dashed", linewidths=1)
    for label, found in points.items():
        result = runs[label]
        colour, count = _draw(ax, found, label), np.size(result.status)
        ends = np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(result.x)])
        ax.plot(*ends.T, "*", color=colour, markersize=12, markeredgecolor="white")
    ax.set(xlim=grid[0, 0, [0, -1]], ylim=grid[1, [0, -1], 0])
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def _labelled(results: Any) -> dict[Any, Any]:
    """Return results with histories by label. A lone one has the label `None`."""
    labelled = results if isinstance(results, Mapping) else {None: results}
    if not labelled or not all(isinstance(result, Result) for result in labelled.values()):
        raise TypeError("`results` must be a result, or a dict of results by label.")
    if any(result.history is None for result in labelled.values()):
        raise ValueError("`results` has no history: solve with `history=True`.")
    return dict(labelled)


def _draw(ax: "Axes", points: np.ndarray, label: Any) -> Any:
    """Draw the runs of a batch as one broken line, and return its colour."""
    runs = points.reshape(-1, *points.shape[-2:]).astype(float)
    runs[~np.isfinite(runs).all(axis=-1)] = np.nan
    is_used = np.isfinite(runs[..., 0])
    # Keep the first unused row of each run, which breaks the line.
    is_kept = np.pad(is_used, ((0, 0), (0, 1))) | np.pad(is_used, ((0, 0), (1, 0)))
    line = np.pad(runs, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)[is_kept]
    marker = "." if is_used.sum() <= _MOST_MARKED else None
    alpha = max(len(runs) ** -0.25, 0.2) if len(runs) else 1
    return ax.plot(*line.T, marker=marker, linewidth=1.2, alpha=alpha, label=label)[0].get_color()


def _window(points: np.ndarray, xlim: Any, ylim: Any) -> np.ndarray:
    """Return a grid over the limits, or over the points with a margin."""
    points = points[np.isfinite(points).all(axis=1)].astype(float)
    if not len(points):
        raise ValueError("`results` has no finite iterate to draw: see its `message`.")
    low, high = points.min(axis=0), points.max(axis=0)
    spans = np.where(high > low, high - low, np.maximum(np.abs(high), 1))
    fitted = np.stack([low - spans / 5, high + spans / 5], axis=1)
    limits = (fitted[k] if given is None else given for k, given in enumerate((xlim, ylim)))
    return np.stack(np.meshgrid(*(np.linspace(a, b, _GRID) for a, b in limits)))


def _contours(ax: "Axes", grid: np.ndarray, values: np.ndarray) -> None:
    finite = values[np.isfinite(values)]
    if finite.size and np.ptp(finite) > 0:
        levels = np.unique(np.quantile(finite, np.linspace(0.05, 0.97, 16) ** 2))
        ax.contour(*grid, values, levels, colors="0.7", linewidths=0.6, linestyles="solid")
