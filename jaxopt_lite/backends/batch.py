"""The operands of a whole nest of `vmap`s."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.tracing.manual_axes import varying

Axes = tuple[tuple[bool, ...], ...]
"""For each operand, whether each `vmap` maps it, from the outermost."""


class Batch(NamedTuple):
    """The arguments of many calls of one function.

    Attributes:
        shape: The size of each enclosing `vmap`, outermost first.
        axes: For each leaf, whether each `vmap` maps it. Shared data are not copied.
        leaves: The arguments, with the mapped axes first.
    """

    shape: tuple[int, ...]
    axes: Axes
    leaves: list[Array]

    @property
    def size(self) -> int:
        """The number of calls."""
        return math.prod(self.shape)

    @property
    def mapped(self) -> list[bool]:
        """For each leaf, whether it differs between the calls."""
        return [any(axes) for axes in self.axes]

    def map(self, function: Callable[..., Any]) -> Any:
        """Make all the calls by a nest of plain `vmap`s."""
        for level, size in reversed(list(enumerate(self.shape))):
            mapped = tuple(0 if axes[level] else None for axes in self.axes)
            function = jax.vmap(function, mapped, axis_size=size)
        return function(*self.leaves)

    def window(self, first: Array, count: int) -> list[Array | None]:
        """Return the mapped leaves of `count` calls, from position `first` in the flat batch."""

        def take(leaf: Array, axes: tuple[bool, ...]) -> Array | None:
            if all(axes):
                rows = leaf.reshape(self.size, *leaf.shape[len(axes) :])
                return lax.dynamic_slice_in_dim(rows, first, count, allow_negative_indices=False)
            position = jnp.unravel_index(first + jnp.arange(count, dtype=first.dtype), self.shape)
            index = tuple(i for i, mapped in zip(position, axes, strict=True) if mapped)
            return rows_at(leaf, index) if index else None

        return list(map(take, self.leaves, self.axes))

    def with_shared(self, mapped: list[Array | None]) -> list[Array]:
        """Return the arguments that consist of these mapped leaves and the shared ones."""
        pairs = zip(mapped, self.leaves, strict=True)
        return [shared if own is None else own for own, shared in pairs]

    def unflattened(self, results: list[Array]) -> list[Array]:
        """Give results that are stacked along one axis an axis for each `vmap`."""
        return [varying(rows).reshape(self.shape + rows.shape[1:]) for rows in results]


def rows_at(table: Array, index: Any) -> Array:
    """Return rows by indices that are known to be valid."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def zeros(shapes: Any, count: int, axis: int = 0) -> Any:
    """Return `count` blank values of the given shapes, stacked along `axis`."""
    return jax.tree.map(
        lambda leaf: jnp.moveaxis(jnp.zeros((count, *leaf.shape), leaf.dtype), 0, axis), shapes
    )
