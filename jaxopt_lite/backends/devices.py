"""Batches over sharded inputs.

XLA's partitioner knows nothing of the pool: it would gather the batch, and have every device solve
all of it. So where the inputs live on a mesh, each device runs its own pool under `shard_map`.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, PartitionSpec, get_abstract_mesh, use_abstract_mesh

from jaxopt_lite.backends.batch import Axes, Batch
from jaxopt_lite.tracing.manual_axes import manual_axes


def mesh_of(leaves: list[Any]) -> AbstractContextManager[Any]:
    """Enter the explicit mesh that traced leaves live on, if the user has entered none.

    JAX cannot batch a loop over such a mesh if the loop starts from values made outside it.
    """
    meshes = (
        jax.typeof(leaf).sharding.mesh for leaf in leaves if isinstance(leaf, jax.core.Tracer)
    )
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    return use_abstract_mesh(mesh) if mesh and get_abstract_mesh().empty else nullcontext()


def spare_axes(
    avals: Sequence[Any], axes: Axes, size: int
) -> tuple[AbstractMesh, tuple[str, ...]] | None:
    """Return a mesh and its axes over which to split the outermost `vmap`, of `size` calls."""
    if manual_axes():
        return None
    for sharding in (aval.sharding for aval, mapped in zip(avals, axes, strict=True) if mapped[0]):
        mesh, given = sharding.mesh, sharding.spec[0] or ()
        # Along an explicit axis the type says what is sharded. Along an automatic one it cannot.
        names = ((given,) if isinstance(given, str) else given) or mesh.auto_axes
        if 1 < math.prod(mesh.shape[name] for name in names) <= size:
            return mesh, tuple(names)
    return None


def over_devices(
    run: Callable[..., Any], batch: Batch, mesh: AbstractMesh, names: tuple[str, ...]
) -> Any:
    """Have each device call `run(*leaves, shape=...)` for its share of the outermost `vmap`."""
    devices = math.prod(mesh.shape[name] for name in names)
    (size, *inner), axes, leaves = batch
    missing = -size % devices

    def padded(leaf: Array) -> Array:
        return jnp.concatenate([leaf, leaf[:missing]]) if missing else leaf

    results = jax.shard_map(
        lambda *shares: run(*shares, shape=((size + missing) // devices, *inner)),
        mesh=mesh,
        in_specs=tuple(
            PartitionSpec(names if mapped[0] else None) if any(mapped) else PartitionSpec()
            for mapped in axes
        ),
        out_specs=PartitionSpec(names),
        check_vma=False,
    )(*(padded(leaf) if mapped[0] else leaf for leaf, mapped in zip(leaves, axes, strict=True)))
    return jax.tree.map(lambda rows: rows[:size], results) if missing else results
