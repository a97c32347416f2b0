"""The names by which a user knows the parameters and the points of a curve fit."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_lite.interface.display import entry_labels, key_labels


def parameter_names(model: Callable[..., Any], parameters: Any) -> list[str]:
    """Name each entry of the flat vector: as the model's signature does, or else by its place."""
    if isinstance(parameters, dict):
        return key_labels(parameters)
    if not isinstance(parameters, list | tuple):
        return entry_labels("p0", parameters)
    try:
        declared = list(inspect.signature(model, follow_wrapped=False).parameters.values())[1:]
    except ValueError:
        declared = []
    names = [p.name for p in declared if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names += [f"p0[{k}]" for k in range(len(names), len(parameters))]
    return [label for pair in zip(names, parameters, strict=False) for label in entry_labels(*pair)]


def point_name(xdata: Any, shape: tuple[int, ...], entry: int) -> str:
    """Name the point at a flat position in data of this shape."""
    index = tuple(map(int, np.unravel_index(entry % math.prod(shape), shape)))
    columns = [np.asarray(leaf) for leaf in jax.tree.leaves(xdata) if np.shape(leaf) == shape]
    values = ", ".join(f"{column[index]:g}" for column in columns if column.dtype.kind in "iuf")
    label = f"point {index[0] if len(index) == 1 else index}"
    return f"{label} (`xdata` = {values})" if values else label
