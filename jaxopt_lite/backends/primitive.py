"""The primitive that applies a `Lane` to each problem of a nest of `vmap`s.

It collects the whole nest, and leaves the choice of back end to its lowering.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching, partial_eval
from jax.sharding import NamedSharding, PartitionSpec

from jaxopt_lite.backends.batch import Axes
from jaxopt_lite.backends.lane import Lane

lanes_p = Primitive("lanes")
"""Takes a `lane`, the `shape` of the batch, its `axes` as in `Batch`, and a `backend`."""
lanes_p.multiple_results = True


@lanes_p.def_impl
def _run(*operands: Any, lane: Lane, **params: Any) -> Any:
    def jitted() -> Any:
        return jax.jit(partial(lanes_p.bind, lane=lane, **params))

    with jax.disable_jit(False):
        return lane.derived(tuple(params.items()), jitted)(*operands)


@lanes_p.def_effectful_abstract_eval
def _types(*operands: Any, lane: Lane, shape: tuple[Any, ...], axes: Axes, **_: Any) -> Any:
    """A result is sharded along each `vmap` as the operands are."""
    specs: list[Any] = [None] * len(shape)
    for operand, mapped in zip(operands, axes, strict=True):
        for level, spec in zip(
            compress(range(len(shape)), mapped), operand.sharding.spec, strict=False
        ):
            specs[level] = specs[level] or spec
    meshes = [operand.sharding.mesh for operand in operands if not operand.sharding.mesh.empty]

    def stacked(aval: Any) -> Any:
        spec = PartitionSpec(*specs, *aval.sharding.spec)
        sharding = NamedSharding(meshes[0] if meshes else aval.sharding.mesh, spec)
        return aval.update(shape=(*shape, *aval.shape), sharding=sharding)

    effects = {effect for function in lane.jaxprs for effect in function.effects}
    return [stacked(variable.aval) for variable in lane.outputs], effects


def _add_level(
    axis: Any, operands: Any, dims: Any, *, shape: Any, axes: Axes, **params: Any
) -> Any:
    if all(dim is None for dim in dims):
        results = lanes_p.bind(*operands, shape=shape, axes=axes, **params)
        return results, [None] * len(results)
    shape = (axis.size, *shape)
    if not any(map(jax.export.is_symbolic_dim, shape)):
        params["lane"].check_count(math.prod(shape))
    pairs = list(zip(operands, dims, strict=True))
    results = lanes_p.bind(
        *(operand if dim is None else jnp.moveaxis(operand, dim, 0) for operand, dim in pairs),
        shape=shape,
        axes=tuple((dim is not None, *inner) for dim, inner in zip(dims, axes, strict=True)),
        **params,
    )
    return results, [0] * len(results)


def _drop_unused(used: Sequence[bool], *more: Any) -> tuple[list[bool], JaxprEqn | None]:
    (eqn,) = (x for x in more if isinstance(x, JaxprEqn))  # later versions of JAX pass more
    if not any(used) and not eqn.effects:
        return [False] * len(eqn.invars), None
    if observer := eqn.params["lane"].observer:
        used = [*used[: -observer.outputs], *[True] * observer.outputs]
    lane, needed = eqn.params["lane"].pruned(tuple(used))
    return needed, eqn.replace(
        invars=list(compress(eqn.invars, needed)),
        outvars=list(compress(eqn.outvars, used)),
        params=eqn.params | {"lane": lane, "axes": tuple(compress(eqn.params["axes"], needed))},
    )


batching.fancy_primitive_batchers[lanes_p] = _add_level
partial_eval.dce_rules[lanes_p] = _drop_unused
