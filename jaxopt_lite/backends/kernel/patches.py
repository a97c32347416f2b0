"""A long array of which a few windows have been overwritten.

A loop that carries it writes those windows alone. Otherwise `y.at[i].set` would take as long as
`y` is, and filling `y` the square of that.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxopt_lite.backends.kernel.graph import Node, current_graph, select
from jaxopt_lite.backends.kernel.memory import Index
from jaxopt_lite.backends.kernel.tensor import Shape, Tensor

# Reading an entry takes a comparison with each patch. After so many, it is an ordinary array.
_MAX_PATCHES = 8


class Patch(NamedTuple):
    """The new values of a window, and where it starts. It lies within the array."""

    values: Tensor
    starts: Sequence[Node]

    def place(self, index: Index) -> Index:
        """Return the array's index for one of the window."""
        return tuple(start + i for start, i in zip(self.starts, index, strict=True))

    def beneath(self, array: Tensor) -> Tensor:
        """Return what an array has in the window."""
        return Tensor.tabulate(self.values.shape, array.dtype, lambda i: array.at(self.place(i)))


class Patched(Tensor):
    """The array `base` with `patches`, in their order. `entry` computes it at an index."""

    def __init__(self, base: Tensor, patches: list[Patch], entry: Callable[[Index], Node]) -> None:
        whole = Tensor.tabulate(base.shape, base.dtype, entry)
        super().__init__(whole.shape, whole.dtype, whole.layout, whole.entries)
        self.base, self.patches, self._entry = base, patches, entry

    def at(self, index: Sequence[Any]) -> Node:
        """Return an entry. One entry alone needs no copy of the array."""
        axes = current_graph().along_axes
        along_axes = any(isinstance(i, Node) and i.free & axes for i in index)
        return super().at(index) if along_axes else self._entry(tuple(index))

    def only_if(self, condition: Node) -> "Patched":
        """Return this where `condition` holds, and else the base."""

        def chosen(new: Node, old: Node) -> Node:
            return select(condition, new, old)

        patches = [
            p._replace(values=p.values.map(chosen, p.beneath(self.base))) for p in self.patches
        ]
        return Patched(self.base, patches, lambda i: chosen(self.at(i), self.base.at(i)))


def patched(
    array: Tensor,
    starts: Sequence[Node],
    sizes: Shape,
    entry: Callable[[Index], Node],
    value: Callable[[Index], Node],
) -> Tensor:
    """Return an array with a new window: `entry` of its index, or `value` of the window's."""
    base, patches = (array.base, array.patches) if isinstance(array, Patched) else (array, [])
    if not array.variables or len(patches) == _MAX_PATCHES or sizes == array.shape:
        return Tensor.tabulate(array.shape, array.dtype, entry)
    return Patched(
        base, [*patches, Patch(Tensor.tabulate(sizes, array.dtype, value), starts)], entry
    )
