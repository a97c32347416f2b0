"""How the function of `propagate` takes the parameters, as its signature shows."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from jaxopt_lite.fitting.parameters import argument_layout, call_without_data
from jaxopt_lite.interface.layout import Layout


def call_on(function: Callable[..., Any], layout: Layout, names: Sequence[str], spread: Any) -> Any:
    """Call `function` by the keys that it names, with `fit.x` whole, or as `eq` is called.

    `spread` holds the parameters as the model takes them, and `names` are those that its
    signature gives to a sequence.
    """
    is_same = argument_layout(layout) == layout
    whole = spread if is_same else jnp.stack(spread).reshape(layout.shapes[0])
    try:
        declared = list(inspect.signature(function).parameters.values())
    except ValueError:
        return function(whole)
    named = [p for p in declared if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    required = [p.name for p in named if p.default is p.empty]
    variadic = {p.kind for p in declared if p not in named}
    if isinstance(whole, Mapping):
        keys = [p.name for p in named if p.name in whole]
        if len(required) == 1 and not keys:
            return _with_whole(function, whole, required[0])
        if set(required) <= set(keys) and inspect.Parameter.VAR_KEYWORD not in variadic:
            return function(**{key: whole[key] for key in keys})
    elif isinstance(spread, list | tuple):
        _refuse_misplaced(required, names)
        if len(required) == 1 and inspect.Parameter.VAR_POSITIONAL not in variadic:
            return function(whole) if len(spread) > 1 else _with_only(function, spread[0], whole)
    return call_without_data("function", function, spread)


def _with_whole(function: Callable[..., Any], parameters: Mapping[str, Any], name: str) -> Any:
    try:
        return function(parameters)
    except (TypeError, KeyError) as error:
        raise TypeError(
            f"`function` got the dict of all parameters, as its argument `{name}` is none of the "
            f"keys {list(parameters)}, and failed: {error!r}."
        ) from error


def _with_only(function: Callable[..., Any], entry: Any, whole: Any) -> Any:
    """Serve both `lambda rate: 1 / rate` and `lambda p: 1 / p[0]`, for a single parameter."""
    try:
        return function(entry)
    except (IndexError, TypeError):
        return function(whole)


def _refuse_misplaced(required: list[str], names: Sequence[str]) -> None:
    """Refuse a call by position that looks like one by name.

    To serve it would give another answer under `jit`, where a fit does not know the names.
    """
    is_partial = len(required) == 1 < len(names)
    is_in_order = required == list(names[: len(required)])
    if set(required) <= set(names) and (is_partial or not is_in_order):
        raise TypeError(
            f"`function` names {required}, but `p0` is a sequence, so it gets the parameters by "
            f"position. Write `lambda {', '.join(names)}: ...`, or fit with a dict as `p0`."
        )
