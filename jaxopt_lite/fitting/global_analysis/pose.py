"""The arguments of `global_fit`, checked, and sorted into the shared and the curves' own."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.fitting.global_analysis.curves import Curves, Own
from jaxopt_lite.fitting.global_analysis.stack import as_stack, observe_stack
from jaxopt_lite.fitting.least_squares import checked_scale
from jaxopt_lite.fitting.losses import ROBUST
from jaxopt_lite.fitting.parameters import fixed_mask, is_wholly_held, mismatch, pin, with_constants
from jaxopt_lite.fitting.prediction import like_data, on_device, trace_model
from jaxopt_lite.fitting.x_errors import MARKS, corrected
from jaxopt_lite.interface.bounds import Box, make_box
from jaxopt_lite.interface.inputs import (
    as_arrays,
    is_traced,
    namespace,
    require_callable,
    require_choice,
    solve_dtype,
)
from jaxopt_lite.interface.layout import Layout, flatten_start, ravel
from jaxopt_lite.tracing.manual_axes import split_like

# These keys are no identifiers, so no parameter has them. The second stands in for the local
# parameters of curves that have none to fit.
_XDATA, _NOTHING = "(xdata)", "(nothing)"


def pose(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    shared: Any,
    local: Any,
    *,
    absolute_sigma: bool,
    lower: Any,
    upper: Any,
    loss: str,
    f_scale: Any,
    fixed: Any,
    **options: Any,
) -> tuple[Curves, Any, dict[str, Any]]:
    """Return the curves, the flat shared start, and the local starts with their leading axis."""
    require_callable("model", model)
    require_choice("loss", loss, ("linear", *ROBUST, "poisson"))
    _check_names(model, shared, local)
    y = as_stack(ydata)
    solve_dtype("local", local)  # refuses complex starts
    start, layout = flatten_start("shared", dict(shared), local, (xdata, ydata))
    dtype, initial = start.dtype, layout.unravel(start)
    x, data, x_errors = observe_stack(xdata, ydata, y, loss=loss, dtype=dtype, **options)
    starts = {name: _by_curve(name, value, len(y), dtype) for name, value in local.items()}

    everything = Layout.of(initial | starts)
    held = everything.unravel(fixed_mask(fixed, everything, "shared | local"))
    box = make_box(lower, upper, everything, dtype, "shared | local")
    bounds = None if box is None else Box(*map(everything.unravel, box))
    given = {name: value for name, value in starts.items() if is_wholly_held(held[name])}
    if options["xdata_axis"] is not None:
        given[_XDATA] = x
    free = {name: value for name, value in starts.items() if name not in given}

    def part(names: Mapping[str, Any], flatten: Callable[[Any], Any], x0: Any) -> Box | None:
        """Return the box of some of the parameters."""
        ends = bounds and Box(*(flatten({name: end[name] for name in names}) for end in bounds))
        ends = ends if is_traced(ends) or (ends and np.isfinite(ends).any()) else None
        return pin(ends, x0, flatten({name: held[name] for name in names}).astype(bool))

    rows: Any
    if free:
        rows = _as_rows(free)
        own_box = part(free, _as_rows, rows)
    else:
        rows = np.zeros((len(y), 1), dtype)
        free, own_box = {_NOTHING: rows[:, 0]}, Box(rows, rows)
    given, rows, own_box = _for_empty_curves(data.kept, split_like(y, (given, rows, own_box)))

    def predict(argument: Any, integers: Any) -> Any:
        correction, named = argument
        named = named | with_constants(
            *({k: d[k] for k in initial} for d in (named, initial, held))
        )
        own_x = on_device(named.get(_XDATA, x), integers)
        values = model(corrected(own_x, correction), **{k: named[k] for k in [*initial, *starts]})
        return like_data(values, _one(y), "each curve of `ydata`")

    unmoved = None if x_errors is None else x_errors.blank()
    named = initial | _one(given | free)
    constants = unmoved and MARKS, {name: name in given for name in named}
    function = trace_model(predict, (unmoved, named), x, dtype, constants)
    curves = Curves(
        function=function,
        own=Own(data, x_errors, given, rows, own_box),
        shared_box=part(initial, lambda tree: ravel(tree, dtype), start),
        f_scale=checked_scale(f_scale, dtype),
        local=Layout.of(_one(free)),
        shared=layout,
        loss=loss,
        absolute_sigma=bool(absolute_sigma),
    )
    return curves, start, split_like(y, starts)


def _check_names(model: Callable[..., Any], shared: Any, local: Any) -> None:
    for name, starts in (("shared", shared), ("local", local)):
        if not isinstance(starts, Mapping):
            raise TypeError(
                f"`{name}` must be a dict of starts by the model's names for them, such as "
                f"`{{'rate': 1.0}}`, not a {type(starts).__name__}."
            )
    if not shared:
        raise ValueError("`shared` is empty: to fit each curve by itself, `jax.vmap` `curve_fit`.")
    if both := [name for name in shared if name in local]:
        raise ValueError(f"{both} cannot be in both `shared` and `local`: take it out of one.")
    if fault := mismatch(model, {**shared, **local}):
        raise TypeError(
            f"`shared` and `local` have the keys {[*shared, *local]}, which `model{fault}. It is "
            "called as `model(xdata, **shared, **local)`, for one curve."
        )


def _by_curve(name: str, start: Any, count: int, dtype: Any) -> Any:
    """Give each leaf of a local start its leading axis."""

    def rows(leaf: Any) -> Any:
        if leaf.shape[:1] not in ((), (count,)):
            raise ValueError(
                f"`local[{name!r}]` has shape {leaf.shape}, but `ydata` has {count:,} curves: give "
                "a scalar for all, or a row for each. To start all from one array, write "
                f"`np.broadcast_to(start, {(count, *leaf.shape)})`."
            )
        return (leaf if leaf.ndim else namespace(leaf).broadcast_to(leaf, (count,))).astype(dtype)

    return jax.tree.map(rows, as_arrays("local", start))


def _as_rows(tree: Any) -> Any:
    """Flatten each curve's part of a pytree."""
    columns = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)]
    return namespace(tree).concatenate(columns, axis=1)


def _one(tree: Any) -> Any:
    """Return the shapes of one curve's part."""
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(
            leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype)
        ),
        tree,
    )


@jax.jit
def _for_empty_curves(kept: Any, tree: Any) -> Any:
    """Give a curve without data the inputs of one that has some: its own may well be NaN."""
    if kept is None:
        return tree
    has_data = jnp.any(kept, axis=1)
    is_first = split_like(kept, jnp.arange(len(kept))) == jnp.argmax(has_data)

    def filled(rows: Any) -> Any:
        shape = (-1,) + (1,) * (rows.ndim - 1)
        first = jnp.sum(jnp.where(is_first.reshape(shape), rows, 0), axis=0, keepdims=True)
        return jnp.where(has_data.reshape(shape), rows, first.astype(rows.dtype))

    return jax.tree.map(filled, tree)
