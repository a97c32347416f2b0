"""How a curve fit's parameters reach its model."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.inputs import namespace
from jaxopt_lite.interface.layout import Layout


def argument_layout(layout: Layout) -> Layout:
    """Return how the model takes the parameters: a vector as its entries, all else as it is."""
    if not jax.tree_util.treedef_is_leaf(layout.treedef):
        return layout
    (shape,) = layout.shapes
    count = shape[0] if shape else 1
    return Layout(jax.tree.structure([0] * count), (shape[1:],) * count)


def call(model: Callable[..., Any], xdata: Any, parameters: Any) -> Any:
    """Call the model with a dict as keywords, a sequence spread out, and any other tree whole."""
    args, keywords = _spread(parameters)
    return model(xdata, *args, **keywords)


def check_signature(model: Callable[..., Any], parameters: Any) -> None:
    """Refuse parameters that the model cannot take."""
    args, keywords = _spread(parameters)
    try:
        signature = inspect.signature(model, follow_wrapped=False)
    except ValueError:
        return
    try:
        signature.bind(None, *args, **keywords)
    except TypeError as error:
        given = f"the keys {list(keywords)}" if keywords else f"{len(args)} entries"
        raise TypeError(
            f"`p0` has {given}, which `model{signature}` cannot take ({error}). It is called as "
            "`model(xdata, *p0)`, or as `model(xdata, **p0)` for a dict. To give it all of "
            "`p0` as one argument, pass `{'name': p0}`, with the name of that argument."
        ) from None


def fixed_leaves(fixed: Any, parameters: Any) -> list[bool]:
    """Say of each leaf of the parameters whether `fixed` names it."""
    args, keywords = _spread(parameters)
    names: list[Any] = [] if fixed is None else [fixed] if np.isscalar(fixed) else list(fixed)
    known: list[Any] = list(keywords) or list(range(len(args)))
    held = set()
    for name in names:
        is_position = isinstance(name, numbers.Integral) and not isinstance(name, bool)
        key = int(name) + len(args) * (int(name) < 0) if is_position else name
        if isinstance(fixed, Mapping) or isinstance(name, bool | np.bool_) or key not in known:
            raise ValueError(
                f"`fixed` must list keys or positions of `p0`, which are {known}, not {fixed!r}. "
                "The values to hold come from `p0`."
            )
        held.add(key)
    paths = [path for path, _ in jax.tree.leaves_with_path(parameters if keywords else list(args))]
    return [(path[0].key if keywords else path[0].idx) in held for path in paths]


def pin(box: Box | None, start: Any, layout: Layout, held: list[bool]) -> Box | None:
    """Return the box with both bounds of the held leaves at the start."""
    if not any(held):
        return box
    mask = np.repeat(held, [int(np.prod(shape)) for shape in layout.shapes])
    xp = namespace(box, start)
    lower, upper = (-np.inf, np.inf) if box is None else box
    return Box(xp.where(mask, start, lower), xp.where(mask, start, upper))


def _spread(parameters: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if isinstance(parameters, Mapping):
        return (), dict(parameters)
    return (tuple(parameters) if isinstance(parameters, list | tuple) else (parameters,)), {}
