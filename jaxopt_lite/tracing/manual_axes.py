"""Types under `shard_map`.

There JAX tracks the mesh axes over which each value varies, and a loop's carry may not change
its set. The driver spares the methods this bookkeeping: it marks all that enters a solve as
varying over every manual axis, and takes the surplus marks off the result. Outside `shard_map`
these functions do nothing.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def manual_axes() -> tuple[str, ...]:
    """Return the axes of the enclosing `shard_map`."""
    return tuple(jax.sharding.get_abstract_mesh().manual_axes)


def in_global_mesh() -> bool:
    """Say whether a mesh is entered, and no `shard_map` over it."""
    return not jax.sharding.get_abstract_mesh().empty and not manual_axes()


def varying_axes(tree: Any) -> frozenset[str]:
    """Return the axes over which any leaf varies."""
    leaves = jax.tree.leaves(tree) if manual_axes() else []
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def varying(tree: T, axes: frozenset[str] | None = None) -> T:
    """Mark every leaf as varying over `axes`, by default every manual axis."""
    wanted = [axis for axis in manual_axes() if axes is None or axis in axes]

    def mark(leaf: Array) -> Array:
        missing = tuple(axis for axis in wanted if axis not in varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if wanted else tree


def restricted(tree: T, axes: frozenset[str]) -> T:
    """Undo `varying` for a tree that is known to be the same along all axes but `axes`."""

    def unmark(leaf: Array) -> Array:
        surplus = tuple(sorted(varying_axes(leaf) - axes))
        if not surplus:
            return leaf
        mine = jnp.where(lax.axis_index(surplus) == 0, leaf, jnp.zeros_like(leaf))
        return lax.psum(mine, surplus).astype(leaf.dtype)

    return jax.tree.map(unmark, tree) if manual_axes() else tree


def split_like(rows: Any, tree: T) -> T:
    """Shard each leaf's first axis as an explicit mesh does that of `rows`, as `vmap` requires."""
    sharding = jax.typeof(rows).sharding
    if not any(sharding.spec[:1]):
        return tree
    spec = PartitionSpec(sharding.spec[0])
    if isinstance(rows, jax.core.Tracer):
        return jax.sharding.reshard(tree, NamedSharding(sharding.mesh, spec))
    return jax.device_put(tree, NamedSharding(rows.sharding.mesh, spec))


def unsplit(tree: T) -> T:
    """Take the leaves off an explicit mesh, or if they are traced, give each device all of them."""

    def whole(leaf: Any) -> Any:
        if not isinstance(leaf, Array) or not jax.typeof(leaf).sharding.mesh.explicit_axes:
            return leaf
        if not isinstance(leaf, jax.core.Tracer):
            return jax.device_get(leaf)
        mesh = jax.typeof(leaf).sharding.mesh
        return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)
