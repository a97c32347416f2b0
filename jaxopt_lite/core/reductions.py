"""Sums and extremes within each lane of a staged loop, in the form that a CPU runs fastest."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.graph import Node, apart

# LLVM unrolls a reduction of up to this length, and only then vectorises across the lanes.
_FOLD = 8
_DIRECT = 12  # up to here, a second kernel would cost more than it saves
# XLA hands a sum or a maximum of this many terms to a library, which takes ten times as long.
# It does not recognise them as they are spelled here.
_LIBRARY_SIZE = 2048
_REDUCTIONS: dict[str, tuple[Callable[[Any, Any], Any], float]] = {
    "reduce_sum": (lambda a, b: a - (-b), 0.0),
    "reduce_max": (lambda a, b: -lax.min(-a, -b), -math.inf),
    "reduce_min": (lambda a, b: -lax.max(-a, -b), math.inf),
}


def reduction_kind(node: Node) -> Hashable:
    """Return what a large reduction of floats in each lane shares with those that it can join."""
    if node.eqn is None or node.name not in _REDUCTIONS:
        return None
    terms: Any = node.eqn.invars[0].aval
    axes = tuple(node.eqn.params["axes"])
    adjacent = len(axes) > 0 and axes == tuple(range(axes[0], axes[-1] + 1))
    in_lanes = terms.size > 0 and adjacent and axes[-1] < terms.ndim - 1
    if not (in_lanes and terms.dtype in (jnp.float32, jnp.float64)):
        return None
    length = math.prod(terms.shape[axis] for axis in axes)
    large = length > _FOLD or (length > 1 and terms.size >= _LIBRARY_SIZE)
    return (node.name, axes, terms.shape, terms.dtype) if large else None


def reduce_together(kernel: list[Node]) -> list[Array]:
    """Compute reductions of one kind in one pass over their terms, by a small factor at a time."""
    eqn: Any = kernel[0].eqn
    (combine, identity), axes = _REDUCTIONS[kernel[0].name], eqn.params["axes"]
    shape, dtype = eqn.invars[0].aval.shape, eqn.invars[0].aval.dtype
    before, after = shape[: axes[0]], shape[axes[-1] + 1 :]

    def fold(arrays: list[Array] | None, factor: int, left: int) -> list[Array]:
        replayed: dict[Node, list[Any]] = {}
        arrays = arrays or [node.read_operands(replayed)[0] for node in kernel]
        blocks = [array.reshape(*before, factor, left, *after) for array in arrays]
        starts = [jnp.asarray(identity, dtype)] * len(blocks)
        return lax.reduce(blocks, starts, lambda a, b: list(map(combine, a, b)), axes[:1])

    arrays, length = None, math.prod(shape[axis] for axis in axes)
    while length > _DIRECT and (factors := [k for k in range(4, _FOLD + 1) if length % k == 0]):
        length //= factors[-1]
        arrays = apart(partial(fold, arrays, factors[-1], length))  # or XLA would join the folds
    return [array.squeeze(axes[0]) for array in fold(arrays, length, 1)]
