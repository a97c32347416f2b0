"""The data of a global fit: a stack of curves, checked as a whole and observed one by one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.fitting.observations import Observations, check_counts, is_column, observe
from jaxopt_lite.fitting.x_errors import XErrors
from jaxopt_lite.interface.inputs import as_array, is_number_list, is_traced
from jaxopt_lite.tracing.manual_axes import split_like


def as_stack(ydata: Any) -> Any:
    """Return `ydata` as an array, on the devices that it is on."""
    y = _as_array("ydata", ydata)
    if y.ndim < 2 or y.size == 0:
        raise ValueError(
            f"`ydata` has shape {y.shape}, but needs a row of points for each curve. Pad curves "
            "of different lengths with NaN, and pass `nan_policy='omit'`."
        )
    return y


def observe_stack(
    xdata: Any,
    ydata: Any,
    *,
    xdata_axis: int | None,
    sigma: Any,
    sigma_x: Any,
    loss: str,
    nan_policy: str,
    dtype: Any,
) -> tuple[Any, Observations, XErrors | None]:
    """Return `xdata` for the model, and the points and their errors in `x` curve by curve."""
    if xdata_axis not in (None, 0) or xdata_axis is False:
        raise ValueError(
            f"`xdata_axis` must be None, for one `xdata` for all curves, or 0, not {xdata_axis!r}."
        )
    y = as_stack(ydata)
    deviations, sigma_axis = _deviations(sigma, y.shape)
    if loss == "poisson":
        check_counts(y, sigma)
    masked = any(np.ma.is_masked(leaf) for leaf in jax.tree.leaves((xdata, ydata, sigma)))
    if xdata_axis is None:
        x, _, common = observe(xdata, np.zeros(y.shape[1:], dtype), None, nan_policy, dtype)
        gaps = None if common.kept is None else ~common.kept.reshape(1, *y.shape[1:])
    else:
        x, gaps = jax.tree.map(lambda leaf: _rows(leaf, len(y)), xdata, is_leaf=is_column), None
    if not is_traced(xdata, y, sigma):  # for the errors, which name the place
        shown = ydata if gaps is None or not gaps.any() else np.ma.array(y, mask=gaps | np.isnan(y))
        is_plain = sigma is not None and deviations.shape in ((), y.shape[1:], y.shape)
        whole = np.broadcast_to(deviations, y.shape) if is_plain else None
        whole = sigma if np.shape(sigma) == y.shape else whole
        observe(() if xdata_axis is None else xdata, shown, whole, nan_policy, dtype)
    if np.ma.is_masked(sigma) and np.shape(sigma) == y.shape:
        gaps = np.ma.getmaskarray(sigma) | (False if gaps is None else gaps)
    if gaps is not None and (is_traced(gaps) or gaps.any()):
        y = jnp.where(gaps, jnp.nan, y)

    def one(own_x: Any, y: Any, sigma: Any, sigma_x: Any) -> tuple[Any, Observations, Any]:
        own_x, y, data = observe(own_x, y, sigma, "omit" if masked else nan_policy, dtype)
        if sigma_x is None:
            return own_x, data, None
        return own_x, data, XErrors.of(sigma_x, x if xdata_axis is None else own_x, y, data, loss)

    def in_rows(leaf: Any) -> int | None:
        return 0 if np.ndim(leaf) > 1 and np.shape(leaf)[:1] == y.shape[:1] else None

    sigma_x = jax.tree.map(lambda leaf: as_array("sigma_x", leaf), sigma_x, is_leaf=is_number_list)
    arguments = (() if xdata_axis is None else x), y, deviations, sigma_x
    axes = 0, 0, sigma_axis, jax.tree.map(in_rows, sigma_x)
    placed = jax.tree.map(
        lambda axis, part: part if axis is None else split_like(y, part),
        axes,
        arguments,
        is_leaf=lambda axis: axis is None,
    )
    own_x, data, errors = jax.vmap(one, axes)(*placed)
    return (x if xdata_axis is None else own_x), data, errors


def _as_array(name: str, value: Any) -> Any:
    return value if isinstance(value, jax.Array) else as_array(name, value)


def _rows(leaf: Any, count: int) -> Any:
    rows = _as_array("xdata", leaf)
    if rows.shape[:1] != (count,):
        raise ValueError(
            f"`xdata` has shape {rows.shape}, but `xdata_axis=0` asks for a row for each of the "
            f"{count:,} curves: leave it out for one `xdata` for all."
        )
    return rows


def _deviations(sigma: Any, shape: tuple[int, ...]) -> tuple[Any, int | None]:
    """Return `sigma` as `observe` takes it for one curve, and its axis of curves if it has one."""
    if sigma is None:
        return None, None
    sigma, points = _as_array("sigma", sigma), int(np.prod(shape[1:]))
    if sigma.shape in (shape, (shape[0], points, points)):
        return sigma, 0
    if sigma.shape == (shape[0],) + (1,) * (len(shape) - 1):
        return (jnp if isinstance(sigma, jax.Array) else np).broadcast_to(sigma, shape), 0
    if sigma.shape in ((), shape[1:], (points, points)):
        return sigma, None
    raise ValueError(
        f"`sigma` has shape {sigma.shape}: give a scalar, or deviations shaped like `ydata` "
        f"{shape} or like one curve. For one deviation for each curve, write `sigma[:, None]`."
    )
