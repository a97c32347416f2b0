"""Functions that are handed a whole nest of `vmap`s at once, to run it as they see fit."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopt_lite.core.control import full_precision
from jaxopt_lite.core.devices import over_devices, spare_axes
from jaxopt_lite.core.manual_axes import varying
from jaxopt_lite.core.program import programs_in


class Batch(NamedTuple):
    """The arguments of many calls of one function.

    Attributes:
        shape: The size of each enclosing `vmap`, outermost first.
        axes: For each leaf, whether each `vmap` maps it. Shared data are not copied.
        leaves: The arguments, with the mapped axes first.
        treedef: Their structure.
    """

    shape: tuple[int, ...]
    axes: tuple[tuple[bool, ...], ...]
    leaves: list[Array]
    treedef: Any

    @property
    def size(self) -> int:
        """The number of calls."""
        return math.prod(self.shape)

    @property
    def mapped(self) -> list[bool]:
        """For each leaf, whether it differs between the calls."""
        return [any(axes) for axes in self.axes]

    @property
    def single(self) -> Any:
        """The shapes and dtypes of one call's arguments."""
        return self.treedef.unflatten(
            jax.ShapeDtypeStruct(leaf.shape[sum(axes) :], leaf.dtype)
            for leaf, axes in zip(self.leaves, self.axes, strict=True)
        )

    @property
    def is_portable(self) -> bool:
        """Whether one device can make a call alone."""
        programs = programs_in(self.treedef.unflatten(self.leaves))
        return not any(program.code.is_sharded for program in programs)

    def map(self, function: Callable[[Any], Any]) -> Any:
        """Make all the calls by a nest of plain `vmap`s."""

        def flat(leaves: list[Array]) -> Any:
            return function(self.treedef.unflatten(leaves))

        for level in reversed(range(len(self.shape))):
            flat = jax.vmap(flat, ([0 if axes[level] else None for axes in self.axes],))
        return flat(self.leaves)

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

    def with_shared(self, mapped: list[Array | None]) -> Any:
        """Return the arguments that consist of these mapped leaves and the shared ones."""
        pairs = zip(mapped, self.leaves, strict=True)
        return self.treedef.unflatten(shared if own is None else own for own, shared in pairs)


def with_batch_rule(one: Callable[[Any], Any], many: Callable[[Batch], Any]) -> Callable[..., Any]:
    """Return `one`, which under `vmap` becomes `many`. That stacks its results along one axis."""

    @full_precision
    def run(batch: Batch) -> Any:
        if any(map(jax.export.is_symbolic_dim, batch.shape)):  # `many` needs to count its lanes
            return batch.map(one)
        if batch.size == 0:
            results = zeros(jax.eval_shape(lambda args: one(varying(args)), batch.single), 0)
        elif batch.is_portable and (names := spare_axes(batch.leaves, batch.axes, batch.shape[0])):
            return over_devices(partial(run_share, batch), batch.leaves, batch.axes, *names)
        else:
            results = many(batch)
        return jax.tree.map(lambda a: varying(a).reshape(batch.shape + a.shape[1:]), results)

    def run_share(batch: Batch, size: int, leaves: list[Array]) -> Any:
        return run(batch._replace(shape=(size, *batch.shape[1:]), leaves=leaves))

    def within(shape: tuple[int, ...], axes: tuple[tuple[bool, ...], ...]) -> Callable[[Any], Any]:
        @custom_vmap
        def function(args: Any) -> Any:
            return run(Batch(shape, axes, *jax.tree.flatten(args))) if shape else one(args)

        @function.def_vmap
        def extend(size: int, mapped: Any, args: Any) -> tuple[Any, Any]:
            outer = zip(jax.tree.leaves(mapped), axes, strict=True)
            output = within((size, *shape), tuple((new, *old) for new, old in outer))(args)
            return output, jax.tree.map(lambda _: True, output)

        return function

    return lambda args: within((), ((),) * len(jax.tree.leaves(args)))(args)


def rows_at(table: Array, index: Any) -> Array:
    """Return rows by indices that are known to be valid."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def zeros(shapes: Any, count: int, axis: int = 0) -> Any:
    """Return `count` blank values of the given shapes, stacked along `axis`."""
    return jax.tree.map(
        lambda leaf: jnp.moveaxis(jnp.zeros((count, *leaf.shape), leaf.dtype), 0, axis), shapes
    )
