"""Reads and writes at indices that are values. Each is clamped or dropped, as in XLA."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.kernel.graph import (
    BOOL,
    INDEX,
    Node,
    UnsupportedError,
    apply,
    constant,
    convert,
    select,
)
from jaxopt_lite.backends.kernel.memory import Index
from jaxopt_lite.backends.kernel.patches import patched
from jaxopt_lite.backends.kernel.routine import Routine
from jaxopt_lite.backends.kernel.tensor import SHORT, Tensor
from jaxopt_lite.backends.rules.movement import padded_entry
from jaxopt_lite.backends.rules.registry import result, rule, run_on_scalars, shape_of

_Mode = lax.GatherScatterMode


def _clamped(index: Node, highest: int) -> tuple[Node, Node]:
    """Return an integer of any dtype limited to `[0, highest]`, and whether it was within that."""
    limited = apply("min", apply("max", index, 0), min(highest, np.iinfo(index.dtype).max))
    start = convert(limited, INDEX) if highest else constant(0, INDEX)
    return start, apply("eq", limited, index)


def _plus(start: Node, offset: Any) -> Any:
    return offset if start.is_constant(0) else start + offset


@rule("dynamic_slice")
def _dynamic_slice(eqn: JaxprEqn, x: Tensor, *given: Tensor) -> Tensor:
    starts = _starts(given, x.shape, shape_of(eqn))
    return result(eqn, lambda index: x.at(list(map(_plus, starts, index))))


@rule("dynamic_update_slice")
def _dynamic_update_slice(eqn: JaxprEqn, x: Tensor, update: Tensor, *given: Tensor) -> Tensor:
    starts, update = _starts(given, x.shape, update.shape), update.spread_over(x.shape)

    def entry(index: Index) -> Node:
        within = [i - start for i, start in zip(index, starts, strict=True)]
        return padded_entry(update, within, [1] * len(within), x.at(index))

    return patched(x, starts, update.shape, entry, update.at)


def _starts(given: Sequence[Tensor], shape: Sequence[int], sizes: Sequence[int]) -> list[Node]:
    triples = zip(given, shape, sizes, strict=True)
    return [_clamped(start.entries[0], extent - size)[0] for start, extent, size in triples]


class _Windows:
    """The windows of an operand that a gather reads, or a scatter writes.

    Attributes:
        shape: The shape of the operand.
        sizes: The shape of a window.
        indices: A vector for each window, along the last axis.
        indexed: The axis of the operand that each component of that vector starts on.
        batched: For an axis of the operand, the axis of `indices` that it is paired with.
    """

    def __init__(self, shape: Any, sizes: Any, indices: Tensor, indexed: Any, batched: Any) -> None:
        self.shape, self.sizes, self.indices = shape, sizes, indices
        self.indexed, self.batched = indexed, dict(batched)

    def start(self, which: Sequence[Any]) -> tuple[list[Node], Node]:
        """Return where a window starts once it is clamped, and whether it was inside."""
        starts, inside = [constant(0, INDEX)] * len(self.shape), constant(True, BOOL)
        for axis, paired in self.batched.items():
            starts[axis] = constant(which[paired], INDEX)
        for k, axis in enumerate(self.indexed):
            given = self.indices.at((*which, k))
            starts[axis], within = _clamped(given, self.shape[axis] - self.sizes[axis])
            inside &= within
        return starts, inside


def _split(index: Index, window_axes: Sequence[int]) -> tuple[list[Any], list[Any]]:
    """Return the part of an index that names a window, and the part that lies within it."""
    which = [i for axis, i in enumerate(index) if axis not in window_axes]
    return which, [index[axis] for axis in window_axes]


def _moved(starts: list[Node], axes: Sequence[int], offsets: Sequence[Any]) -> list[Any]:
    along = dict(zip(axes, offsets, strict=True))
    return [_plus(start, along.get(axis, 0)) for axis, start in enumerate(starts)]


@rule("gather")
def _gather(eqn: JaxprEqn, x: Tensor, indices: Tensor) -> Tensor:
    numbers, mode, shape = eqn.params["dimension_numbers"], eqn.params["mode"], shape_of(eqn)
    if 0 in x.shape and 0 not in shape:
        raise UnsupportedError("it does not gather from an empty array")
    if mode == _Mode.FILL_OR_DROP:  # JAX narrows the indices before it checks them
        indices = indices.map(lambda index: convert(index, INDEX), dtype=INDEX)
    x, sizes = x.reusable(), eqn.params["slice_sizes"]
    batched = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    windows = _Windows(x.shape, sizes, indices.spread_over(shape), numbers.start_index_map, batched)
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(len(sizes)) if axis not in dropped]

    def entry(index: Index) -> Node:
        which, offsets = _split(index, numbers.offset_dims)
        starts, inside = windows.start(which)
        value = x.at(_moved(starts, kept, offsets))
        return (
            select(inside, value, eqn.params["fill_value"]) if mode == _Mode.FILL_OR_DROP else value
        )

    return result(eqn, entry)


@rule("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
def _scatter(eqn: JaxprEqn, x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
    if 0 in x.shape or 0 in updates.shape:
        return x
    if eqn.params["update_consts"]:
        raise UnsupportedError("it does not scatter by a function with constants")
    numbers, combiner = eqn.params["dimension_numbers"], eqn.params["update_jaxpr"]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(len(x.shape)) if axis not in dropped]
    extents = dict(zip(kept, _split(updates.shape, numbers.update_window_dims)[1], strict=True))
    sizes = [extents.get(axis, 1) for axis in range(len(x.shape))]
    batched = zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    windows = _Windows(x.shape, sizes, indices, numbers.scatter_dims_to_operand_dims, batched)

    def updated(inside: Node, old: Node, update: Node) -> Node:
        new = update if combiner is None else run_on_scalars(combiner, old, update)[0]
        return new if eqn.params["mode"] == _Mode.CLIP else select(inside, new, old)

    def with_window(x: Tensor, which: Sequence[Any]) -> Tensor:
        starts, inside = windows.start(which)

        def update(offsets: Sequence[Any]) -> Node:
            source = list(which)
            for axis, position in zip(kept, numbers.update_window_dims, strict=True):
                source.insert(position, offsets[axis])
            return updates.at(source)

        def entry(index: Index) -> Node:
            within = [_clamped(i - s, n - 1) for i, s, n in zip(index, starts, sizes, strict=True)]
            covered, old = constant(True, BOOL), x.at(index)
            for _, is_within in within:
                covered &= is_within
            return select(covered, updated(inside, old, update([i for i, _ in within])), old)

        def value(offsets: Index) -> Node:
            return updated(inside, x.at(list(map(_plus, starts, offsets))), update(offsets))

        return patched(x, starts, tuple(sizes), entry, value)

    if math.prod(indices.shape[:-1]) <= (1 if x.variables else SHORT):
        for which in itertools.product(*map(range, indices.shape[:-1])):
            x = with_window(x, which)
        return x
    routine = Routine()
    target = routine.copy(x)
    for index in routine.indices(updates.shape):
        window, offsets = _split(index, numbers.update_window_dims)
        starts, inside = windows.start(window)
        place = tuple(_moved(starts, kept, offsets))
        target[place] = updated(inside, target[place], updates.at(index))
    return target.result()
