"""Arrays in a kernel's graph.

Nothing but operands orders the graph. So a `memory` node stands for a buffer at one time: once the
effects that are its operands have happened.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxopt_lite.backends.kernel.graph import (
    INDEX,
    Node,
    UnsupportedError,
    constant,
    current_graph,
    intern,
)

Index = tuple[Any, ...]
"""A position in an array: for each axis an `int`, or a node of dtype `INDEX` that is in range."""


@dataclass(frozen=True, eq=False)
class Buffer:
    """A place for `size` numbers.

    Attributes:
        dtype: Their type.
        size: Their count.
        varying: Whether each lane has its own.
        operand: The kernel's shared operand that holds them, if one does.
        table: Their values, if they are constants.
        rows: The lengths of the last axis in which it is used. If there is only one, an emitter may
            leave gaps between the rows.
    """

    dtype: Any
    size: int
    varying: bool = True
    operand: int | None = None
    table: np.ndarray | None = None
    rows: set[int] = field(default_factory=set)


class View(NamedTuple):
    """A buffer read as an array in row-major order."""

    buffer: Buffer
    shape: tuple[int, ...]


def view(buffer: Buffer, shape: tuple[int, ...], *effects: Node) -> Node:
    """Return a buffer as a memory of this shape, after `effects`."""
    memory = Node("memory", buffer.dtype, effects, View(buffer, shape))
    if memory.varying and not buffer.varying:
        raise UnsupportedError("an array that all problems share depends on one of them")
    memory.varying = buffer.varying
    buffer.rows.add(shape[-1] if shape else 1)
    return memory


def allocate(shape: tuple[int, ...], dtype: Any, varying: bool = True) -> Node:
    """Return new memory, for each entry to be written once."""
    return view(Buffer(dtype, math.prod(shape), varying), shape)


def allocate_mutable(shape: tuple[int, ...], dtype: Any, varying: bool = True) -> Node:
    """Return new memory that will be overwritten, so that each turn of a loop must set it anew."""
    memory = allocate(shape, dtype, varying)
    memory.free = current_graph().scope
    return memory


def table(values: np.ndarray) -> Node:
    """Return constants as a memory."""
    memo, key = current_graph().memo, (values.dtype, values.shape, values.tobytes())
    if key not in memo:
        memo[key] = view(Buffer(values.dtype, values.size, False, table=values), values.shape)
    return memo[key]


def after(memory: Node, *effects: Node) -> Node:
    """Return `memory` as it is once `effects` have happened, or values have been computed."""
    return view(*memory.data, memory, *effects)


def join(*effects: Node) -> Node:
    """Return the effect that is complete when all of these are."""
    return Node("join", None, effects)


def load(memory: Node, index: Index) -> Node:
    """Read an entry."""
    position = tuple(constant(i, INDEX) for i in index)
    buffer, shape = memory.data
    if buffer.table is not None and all(i.op == "constant" for i in position):
        return constant(buffer.table.reshape(shape)[tuple(i.data for i in position)], buffer.dtype)
    return intern("load", memory.dtype, (memory, *position))


def store(memory: Node, index: Index, value: Node) -> Node:
    """Return the effect of writing an entry."""
    return Node("store", None, (memory, value, *(constant(i, INDEX) for i in index)))
