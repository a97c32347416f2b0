"""How a curve fit's parameters reach its model."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_lite.interface import advice
from jaxopt_lite.interface.bounds import Box, spread
from jaxopt_lite.interface.inputs import is_traced, namespace
from jaxopt_lite.interface.layout import Layout, ravel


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


def call_without_data(name: str, function: Callable[..., Any], parameters: Any) -> Any:
    """Call `eq`, `leq` or another function that takes the parameters as the model does."""
    if fault := mismatch(function, parameters, leading=0):
        raise TypeError(
            f"The parameters are {_described(parameters)}, which `{name}{fault}. It takes "
            "them all, as `model` does but without `xdata`; `**_` stands for unused keys."
        )
    args, keywords = _spread(parameters)
    return function(*args, **keywords)


def check_signature(model: Callable[..., Any], parameters: Any) -> None:
    """Refuse parameters that the model cannot take."""
    if fault := mismatch(model, parameters):
        raise TypeError(
            f"`p0` has {_described(parameters)}, which `model{fault}. It is called as "
            "`model(xdata, *p0)`, or as `model(xdata, **p0)` for a dict. To give it all of "
            "`p0` as one argument, pass `{'name': p0}`, with the name of that argument."
        )


def start_of(model: Callable[..., Any], xdata: Any, ydata: Any, p0: Any) -> Any:
    """Return `p0`, with the model's own guess for all that it leaves out."""
    if not hasattr(model, "guess"):
        if p0 is None:
            raise TypeError(f"The fit needs `p0`. {advice.for_missing('p0')}")
        return p0
    if p0 is not None and not (isinstance(p0, Mapping) and mismatch(model, p0)):
        return p0
    guessed = lax.stop_gradient(model.guess(xdata, ydata))
    return guessed if p0 is None else {**guessed, **p0}


def fixed_mask(fixed: Any, layout: Layout, start: str = "p0") -> Any:
    """Say of each entry of the flat vector whether `fixed` holds it."""
    flags = jax.tree.leaves(fixed)
    if flags and all(np.dtype(getattr(flag, "dtype", type(flag))).kind == "b" for flag in flags):
        return ravel(spread("fixed", fixed, layout, False, start), bool)
    arguments = argument_layout(layout)
    args, keywords = _spread(arguments.treedef.unflatten(range(len(arguments.shapes))))
    entries: dict[Any, Any] = dict(keywords.items() or enumerate(args))
    held = set()
    names: list[Any] = [] if fixed is None else [fixed] if np.isscalar(fixed) else list(fixed)
    for name in names:
        is_position = isinstance(name, numbers.Integral) and not isinstance(name, bool)
        key = int(name) + len(args) * (int(name) < 0) if is_position else name
        if isinstance(fixed, Mapping) or isinstance(name, bool) or key not in list(entries):
            raise ValueError(
                f"`fixed` must list keys or positions of `{start}`, which are {list(entries)}, or "
                f"be booleans shaped like it, not {fixed!r}. The values to hold come from "
                f"`{start}`."
            )
        held.update(jax.tree.leaves(entries[key]))
    sizes = [math.prod(shape) for shape in arguments.shapes]
    return np.repeat([leaf in held for leaf in range(len(sizes))], sizes)


def is_wholly_held(held: Any) -> bool:
    """Say whether all these flags of `fixed_mask` are known to be set."""
    return not is_traced(held) and all(flags.all() for flags in jax.tree.leaves(held))


def with_constants(parameters: Any, initial: Any, held: Any) -> Any:
    """Make each leaf that is wholly `held` a constant, so that nothing differentiates in it."""

    def choose(free: Any, first: Any, flags: Any) -> Any:
        return jnp.asarray(first) if is_wholly_held(flags) else free

    return jax.tree.map(choose, parameters, initial, held)


def pin(box: Box | None, start: Any, mask: Any) -> Box | None:
    """Return the box with both bounds at the start where `mask` holds."""
    if not is_traced(mask) and not mask.any():
        return box
    xp = namespace(box, start, mask)
    lower, upper = (-np.inf, np.inf) if box is None else box
    return Box(xp.where(mask, start, lower), xp.where(mask, start, upper))


def mismatch(function: Callable[..., Any], parameters: Any, leading: int = 1) -> str | None:
    """Say why the function cannot take the parameters, after so many other arguments."""
    args, keywords = _spread(parameters)
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:
        return None
    try:
        signature.bind(*[None] * leading, *args, **keywords)
    except TypeError as error:
        return f"{signature}` cannot take ({error})"
    return None


def _described(parameters: Any) -> str:
    args, keywords = _spread(parameters)
    return f"the keys {list(keywords)}" if keywords else f"{len(args)} entries"


def _spread(parameters: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if isinstance(parameters, Mapping):
        return (), dict(parameters)
    return (tuple(parameters) if isinstance(parameters, list | tuple) else (parameters,)), {}
