"""An array of one lane, as expressions for its entries.

Along a short axis each entry has its own expression. Along a long one there is a single expression
in the axis's variable, so the code does not grow with the data. Nothing is stored until some
operation needs the entries in another order.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxopt_lite.backends.kernel.graph import CHEAP, INDEX, Node, constant, select, substitute
from jaxopt_lite.backends.kernel.memory import Index, after, allocate, join, load, store, table
from jaxopt_lite.backends.kernel.regions import along, axis_variable

Shape = tuple[int, ...]
Layout = tuple[Node | None, ...]
"""For each axis its variable if it is long, or else `None`."""

SHORT = 9
"""The longest axis that is written out."""

MANY = 48
"""The most entries that are written out. Beyond, the longest axes count as long."""


def layout_of(shape: Shape) -> Layout:
    """Return the layout that arrays of this shape have between operations."""
    if 0 in shape:
        return (None,) * len(shape)
    is_long, entries = [False] * len(shape), math.prod(shape)
    for extent, axis in sorted(zip(shape, itertools.count()), reverse=True):
        if extent > SHORT or entries > MANY:
            is_long[axis], entries = True, entries // extent
    extents = [extent if long else None for extent, long in zip(shape, is_long, strict=True)]
    return tuple(
        None if extent is None else axis_variable(extent, extents[:axis].count(extent))
        for axis, extent in enumerate(extents)
    )


def positions(shape: Shape, layout: Layout) -> Iterator[Index]:
    """Yield the index of each expression of an array, in row-major order."""
    pairs = zip(shape, layout, strict=True)
    return itertools.product(*(range(extent) if own is None else [own] for extent, own in pairs))


class Tensor:
    """An array, with an expression in `entries` for each of its `positions`."""

    def __init__(self, shape: Shape, dtype: Any, layout: Layout, entries: list[Node]) -> None:
        self.shape, self.dtype, self.layout, self.entries = shape, dtype, layout, entries
        self.variables = [index for index in layout if index is not None]

    @classmethod
    def tabulate(cls, shape: Sequence[int], dtype: Any, entry: Callable[[Index], Node]) -> "Tensor":
        """Make an array from a function of the index."""
        shape = tuple(shape)
        layout = layout_of(shape)
        return cls(shape, dtype, layout, list(map(entry, positions(shape, layout))))

    @classmethod
    def scalar(cls, value: Node) -> "Tensor":
        """Make an array of no axes."""
        return cls((), value.dtype, (), [value])

    @classmethod
    def stored_in(cls, memory: Node) -> "Tensor":
        """Make the array that a memory holds."""
        tensor = cls.tabulate(memory.data.shape, memory.dtype, lambda index: load(memory, index))
        tensor.__dict__["memory"] = memory
        return tensor

    @classmethod
    def of(cls, values: np.ndarray) -> "Tensor":
        """Make an array of constants."""
        if values.size and values.tobytes() == values.flat[0].tobytes() * values.size:
            value = constant(values.flat[0], values.dtype)
            return cls.tabulate(values.shape, values.dtype, lambda _: value)
        return cls.stored_in(table(values))

    @property
    def varying(self) -> bool:
        """Whether it can differ between lanes."""
        return any(entry.varying for entry in self.entries)

    @cached_property
    def memory(self) -> Node:
        """A memory that holds it."""
        if not self.variables and all(entry.is_constant() for entry in self.entries):
            values = np.array([entry.data for entry in self.entries], self.dtype)
            return table(values.reshape(self.shape))
        return self.copy()

    def copy(self) -> Node:
        """Return a new memory that holds it."""
        memory = allocate(self.shape, self.dtype, self.varying)
        return after(memory, self.write(memory))

    def write(self, memory: Node, place: Callable[[Index], Index] = tuple) -> Node:
        """Return the effect of storing each entry at the `place` for its index."""
        pairs = zip(positions(self.shape, self.layout), self.entries, strict=True)
        return along(self.variables, join(*(store(memory, place(i), value) for i, value in pairs)))

    def at(self, index: Sequence[Any]) -> Node:
        """Return the entry at an `Index`."""
        position, moved = 0, {}
        for axis, (i, own) in enumerate(zip(index, self.layout, strict=True)):
            if own is not None:
                if i is not own:
                    moved[own] = constant(i, INDEX)
                continue
            if isinstance(i, Node):
                if not (i.is_constant() or self._is_repeated[axis]):
                    return self._looked_up(tuple(index), axis)
                i = int(i.data) if i.is_constant() else 0
            position = position * self.shape[axis] + i
        entry, bits = self.entries[position], sum(own.free for own in moved)
        if entry.free & bits and entry.cost > CHEAP:
            return load(self.memory, tuple(index))
        return substitute(entry, moved, bits)

    def _looked_up(self, index: Index, axis: int) -> Node:
        """Return the entry at an index that is not known along a short axis."""
        i = index[axis]
        if not i.varying:
            return load(self.memory, index)
        options = [self.at((*index[:axis], k, *index[axis + 1 :])) for k in range(self.shape[axis])]
        entry = options[0]
        for k in range(1, len(options)):  # a few selects are quicker than a gather
            entry = select(i >= k, options[k], entry)
        return entry

    @cached_property
    def _is_repeated(self) -> list[bool]:
        """For each axis, whether all expressions along it are the same."""
        shape = [n if own is None else 1 for n, own in zip(self.shape, self.layout, strict=True)]
        serials = np.reshape([entry.serial for entry in self.entries], shape)
        return [not np.diff(serials, axis=axis).any() for axis in range(len(shape))]

    def reusable(self) -> "Tensor":
        """Return the same array, in a form that is cheap to read many times."""
        is_cheap = all(entry.cost <= CHEAP for entry in self.entries)
        return self if is_cheap else Tensor.stored_in(self.memory)

    def spread_over(self, shape: Sequence[int]) -> "Tensor":
        """Return the same array, to be read at every position of a larger one."""
        loops = sum(own is not None for own in layout_of(tuple(shape)))
        return self.reusable() if loops > len(self.variables) else self

    def map(self, function: Callable[..., Node], *others: "Tensor", dtype: Any = None) -> "Tensor":
        """Apply a function to the entries of arrays of one shape."""
        entries = list(map(function, self.entries, *(other.entries for other in others)))
        return Tensor(self.shape, self.dtype if dtype is None else dtype, self.layout, entries)
