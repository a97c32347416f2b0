"""One number of each solve in an image, as colour."""

import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.fitting.uncertainty import propagate
from jaxopt_lite.interface.display import entry_labels
from jaxopt_lite.interface.result import Result
from jaxopt_lite.interface.status import Status
from jaxopt_lite.plot.canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Tukey's fences for outliers, in interquartile ranges,
_FENCE = 1.5
# and the percentage at each end that may lie beyond them: more is a feature of the image.
_TAIL = 2.0
# Neither colour is in viridis, matplotlib's default.
_MASKS = {"skipped": (0.85, 0.85, 0.85, 1.0), "failed": (0.9, 0.1, 0.1, 1.0)}


def parameter_map(
    results: Result,
    parameter: str | int | Callable[[Any], Any] | None = None,
    *,
    stderr: bool = False,
    label: str | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw one parameter of a batch with two axes as an image, with a colour bar.

    Skipped pixels are grey. Those that failed, or whose value is not finite, are red. The colours
    span the other values but for outliers, which an arrow on the colour bar stands for.

    Args:
        results: A batch with two axes, as from `solve_batch(..., batch_ndim=2)`.
        parameter: A key of `x`, such as `"rate"` or `"centre[0]"`; a position among the entries of
            `jax.tree.leaves(x)`, where a dict is in the order of its sorted keys; or a JAX function
            of one pixel's `x` that returns a number. It may be left out if there is only one.
        stderr: Whether to draw the standard error. That of a function comes from
            `uncertainty.propagate`.
        label: For the colour bar. The default is the parameter's name.
        ax: Where to draw.
        **options: For `imshow`, such as `vmin`, `vmax`, `norm`, `cmap`, `extent` and `origin`.
    """
    _check(results, stderr)
    if callable(parameter):
        name = getattr(parameter, "__name__", "<lambda>").replace("<lambda>", "derived value")
        values = _derived(results, parameter, stderr)
    else:
        name, values = _entry(results, parameter, stderr)
    if label is None:
        label = f"standard error of {name}" if stderr else name
    skipped = np.asarray(results.status) == Status.SKIPPED
    shown = np.asarray(results.success) & np.isfinite(values)
    good = values[shown]

    ax = axes(ax)
    if good.size and options.get("norm") is None:
        options = _limits(good, options.get("vmin"), options.get("vmax")) | {
            key: value for key, value in options.items() if key not in ("vmin", "vmax")
        }
    image = ax.imshow(np.ma.array(values, mask=~shown), **{"interpolation": "nearest", **options})
    low, high = image.get_clim() if good.size else (0, 0)
    arrows = int((good < low).any()) + 2 * int((good > high).any())
    extend = ("neither", "min", "max", "both")[arrows]
    ax.figure.colorbar(image, ax=ax, label=label, extend=extend)
    _draw_masks(ax, image, {"skipped": skipped, "failed": ~shown & ~skipped})
    return ax


def _check(results: Any, stderr: bool) -> None:
    if not isinstance(results, Result):
        raise TypeError(
            f"`results` must be a batch of results, not a {type(results).__name__}: return the "
            "whole result from `solve`, or show an array with `imshow`."
        )
    shape = np.shape(results.status)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"`results` must be an image, with two batch axes, not of shape {shape}: solve with "
            "`batch_ndim=2`, use `results.reshape(rows, columns)`, or pick a slice, `results[k]`."
        )
    if stderr and getattr(results, "stderr", None) is None:
        raise ValueError("`stderr=True` needs the standard errors of a fit, from `curve_fit`.")


def _entry(results: Any, parameter: Any, stderr: bool) -> tuple[str, np.ndarray]:
    """Return the name of an entry of `x`, and its values or errors."""
    labels = entry_labels("x", jax.tree.map(lambda leaf: np.asarray(leaf)[0, 0], results.x))
    names = [label.removeprefix("x.") for label in labels]
    if parameter is None and len(names) == 1:
        position = 0
    elif isinstance(parameter, str) and parameter in names:
        position = names.index(parameter)
    elif isinstance(parameter, numbers.Integral) and -len(names) <= int(parameter) < len(names):
        position = int(parameter)
    else:
        listed = ", ".join(map(repr, names[:20])) + (", ..." if names[20:] else "")
        raise ValueError(
            f"`parameter` must be one of {listed}, a position below {len(names)}, or a function "
            f"of `x`, not {parameter!r}."
        )
    leaves = jax.tree.leaves(results.stderr if stderr else results.x)
    maps = [
        leaf[:, :, *index]
        for leaf in map(np.asarray, leaves)
        for index in np.ndindex(leaf.shape[2:])
    ]
    return names[position], maps[position].astype(float)


def _derived(results: Any, function: Callable[..., Any], stderr: bool) -> np.ndarray:
    """Return a function of each pixel's parameters, or its standard error."""
    if getattr(results, "cov", None) is not None:
        found = jnp.asarray(propagate(function, results)[bool(stderr)])
    else:
        found = jnp.asarray(jax.vmap(jax.vmap(function))(results.x))
    if found.ndim > 2 or jnp.iscomplexobj(found):
        raise ValueError(
            f"`parameter` must return one real number for one pixel's `x`, not {found.dtype} "
            f"of shape {found.shape[2:]}: index it, or take its `abs`."
        )
    return np.asarray(found, float)


def _limits(values: np.ndarray, vmin: float | None, vmax: float | None) -> dict[str, float]:
    """Return the range of the values that are no outliers, unless the user has set an end."""
    tail, first, third, head = np.percentile(
        values, [_TAIL, 25, 75, 100 - _TAIL], method="nearest"
    ).tolist()
    reach = _FENCE * (third - first)
    usual = values[(min(tail, first - reach) <= values) & (values <= max(head, third + reach))]
    if usual.min() == usual.max():  # the outliers are all that there is to see
        usual = values
    low = usual.min() if vmin is None else vmin
    high = max(usual.max(), low) if vmax is None else vmax
    return {"vmin": min(low, high) if vmin is None else low, "vmax": high}


def _draw_masks(ax: "Axes", image: Any, masks: dict[str, np.ndarray]) -> None:
    """Paint the pixels that have no value, and count them in a legend."""
    from matplotlib.patches import Patch

    paint, handles = np.zeros((*image.get_array().shape, 4), np.float32), []
    for kind, mask in masks.items():
        if mask.any():
            paint[mask] = _MASKS[kind]
            handles.append(Patch(color=_MASKS[kind], label=f"{mask.sum():,} {kind}"))
    if handles:
        place = {"extent": image.get_extent(), "origin": image.origin, "aspect": ax.get_aspect()}
        ax.imshow(paint, interpolation="nearest", **place)
        # Under the ticks and a label, since inside the Axes it would hide pixels.
        below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.6}
        ax.legend(handles=handles, ncols=2, fontsize="small", frameon=False, **below)
