"""The data of a global fit: a stack of curves, checked as a whole and observed one by one."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.fitting.observations import Observations, check_counts, is_column, observe
from jaxopt_lite.fitting.x_errors import XErrors
from jaxopt_lite.interface.inputs import as_array, is_number_list, is_traced, with_masks
from jaxopt_lite.tracing.manual_axes import split_like


def as_stack(ydata: Any) -> Any:
    """Return `ydata` as an array, on the devices that it is on."""
    if type(ydata) in (list, tuple) and len(set(map(np.shape, ydata))) > 1:
        raise ValueError(
            "The curves of `ydata` differ in length: pad them, and any `xdata` of their own, with "
            "NaN, and pass `nan_policy='omit'`."
        )
    y = _as_array("ydata", ydata)
    if y.ndim < 2 or y.size == 0:
        raise ValueError(f"`ydata` has shape {y.shape}, but needs a row of points for each curve.")
    return y


def observe_stack(
    xdata: Any,
    ydata: Any,
    y: Any,
    *,
    xdata_axis: int | None,
    sigma: Any,
    sigma_x: Any,
    loss: str,
    nan_policy: str,
    dtype: Any,
) -> tuple[Any, Observations, XErrors | None]:
    """Return `xdata` for the model, and the points and their errors in `x` curve by curve.

    `y` is `as_stack(ydata)`, which has lost any mask.
    """
    if xdata_axis not in (None, 0) or xdata_axis is False:
        raise ValueError(
            f"`xdata_axis` must be None, for one `xdata` for all curves, or 0, not {xdata_axis!r}."
        )
    ydata, sigma = with_masks(ydata), with_masks(sigma)
    deviations, sigma_axis = _deviations(sigma, y.shape)
    if loss == "poisson":
        check_counts(y, sigma)
    x: Any = ()
    gaps: Any = np.ma.getmaskarray(sigma) if np.ma.is_masked(sigma) and sigma_axis == 0 else None
    if xdata_axis is None:
        x, _, common = observe(xdata, np.zeros(y.shape[1:], dtype), None, nan_policy, dtype)
        if common.kept is not None:
            gaps = ~common.kept.reshape(1, *y.shape[1:]) | (False if gaps is None else gaps)
        rows = ()
    else:
        xdata = _joined(xdata, y.shape)
        rows = jax.tree.map(lambda leaf: _rows(leaf, len(y)), xdata, is_leaf=is_column)
    if not is_traced(xdata, y, sigma):  # for the errors, which name the place
        shown = ydata if gaps is None else np.ma.array(ydata, mask=np.broadcast_to(gaps, y.shape))
        is_plain = sigma is not None and deviations.shape in ((), y.shape[1:], y.shape)
        whole = np.broadcast_to(deviations, y.shape) if is_plain else None
        observe(() if xdata_axis is None else xdata, shown, whole, nan_policy, dtype)
    if any(np.ma.is_masked(leaf) for leaf in jax.tree.leaves((xdata, ydata, sigma))):
        nan_policy = "omit"  # what is masked is NaN by now

    rows, y, data = _observe_each(rows, y, deviations, gaps, sigma_axis, nan_policy, dtype)
    x = x if xdata_axis is None else rows
    if sigma_x is None:
        return x, data, None

    def errors_of(own_x: Any, y: Any, data: Observations, sigma_x: Any) -> XErrors | None:
        sigma_x = jax.tree.map(lambda a: a.reshape(()) if a.size == 1 else a, sigma_x)
        return XErrors.of(sigma_x, x if xdata_axis is None else own_x, y, data, loss)

    def axis_of(leaf: Any) -> int | None:
        return 0 if leaf.ndim > 1 and len(leaf) == len(y) else None

    sigma_x = jax.tree.map(lambda leaf: as_array("sigma_x", leaf), sigma_x, is_leaf=is_number_list)
    sigma_x = jax.tree.map(lambda a: a if axis_of(a) is None else split_like(y, a), sigma_x)
    each = jax.vmap(errors_of, (0, 0, 0, jax.tree.map(axis_of, sigma_x)))
    return x, data, each(rows, y, data, sigma_x)


@partial(jax.jit, static_argnums=(4, 5, 6))
def _observe_each(
    xdata: Any, y: Any, sigma: Any, gaps: Any, sigma_axis: int | None, nan_policy: str, dtype: Any
) -> tuple[Any, Any, Observations]:
    xdata, sigma = split_like(y, xdata), sigma if sigma_axis is None else split_like(y, sigma)
    y = y if gaps is None else jnp.where(gaps, jnp.nan, y)
    one = partial(observe, nan_policy=nan_policy, dtype=dtype)
    return jax.vmap(one, (0, 0, sigma_axis))(xdata, y, sigma)


def _as_array(name: str, value: Any) -> Any:
    return value if isinstance(value, jax.Array) else as_array(name, value)


def _joined(xdata: Any, shape: tuple[int, ...]) -> Any:
    """Make one array of a list that has a row for each curve, as `ydata` may be."""
    if type(xdata) not in (list, tuple) or list(map(np.shape, xdata)) != [shape[1:]] * shape[0]:
        return xdata
    rows = with_masks(xdata)
    return rows if np.ma.isMaskedArray(rows) else as_array("xdata", rows)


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
