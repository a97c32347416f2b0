"""Keeps a failed lane out of a derivative, and leaves what the lanes share shared.

Masking a failed lane's result is not enough: in reverse mode its zero still meets the lane's NaN,
and the product is summed into a shared parameter's gradient. Masking that parameter lane by lane
would copy it for each. So under `vmap` a failed lane takes the operands of a usable one, and its
zero meets only finite numbers. What is shared is masked once, by whether any lane is usable.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxopt_lite.tracing.manual_axes import varying, varying_axes

T = TypeVar("T")

stand_in_p = Primitive("stand_in")
"""Takes `usable` and a value. Alone it is the identity, and its derivative is `gate_p`."""
gate_p = Primitive("gate")
"""Takes `usable` and a tangent or cotangent. Alone it is `where(usable, tangent, 0)`."""


def stand_in(usable: Array, tree: T) -> T:
    """Return `tree`, through which no derivative passes unless `usable`.

    Where it is not, the values may be another lane's. So pass at once all that a computation reads
    and that differs between lanes, and mask its result by `usable`.
    """
    return _apply(stand_in_p, usable, tree)


def gate(usable: Array, tangent: T) -> T:
    """Return a tangent of what `stand_in` returns, given that of its `tree`."""
    return _apply(gate_p, usable, tangent)


def _apply(primitive: Primitive, usable: Array, tree: T) -> T:
    marked = varying(tree, varying_axes(usable))
    return jax.tree.map(lambda leaf: primitive.bind(usable, leaf), marked)


def _masked(usable: Array, value: Array, otherwise: Array | None = None) -> Array:
    """Return `value` in the `usable` lanes, which lie along its first axes, and else zero."""
    usable = jnp.expand_dims(usable, range(usable.ndim, value.ndim))
    return jnp.where(usable, value, jnp.zeros_like(value) if otherwise is None else otherwise)


@jax.jit
def _filled(usable: Array, rows: Array) -> Array:
    """Replace the rows that are not `usable` by the first that is."""
    if jax.dtypes.issubdtype(rows.dtype, jax.dtypes.prng_key):
        bits = _filled(usable, jax.random.key_data(rows))
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(rows))
    if rows.size == 0:
        return rows
    # A sum, unlike an index, also reads a batch that is sharded.
    is_first = jnp.arange(usable.size, dtype=jnp.int32) == lax.argmax(usable, 0, jnp.int32)
    first = _masked(is_first, lax.stop_gradient(rows)).sum(0, keepdims=True)
    return _masked(usable, rows, first.astype(rows.dtype))


def _batched(primitive: Primitive, per_lane: Any) -> Any:
    def rule(operands: Any, dims: Any) -> tuple[Array, int | None]:
        (usable, value), (lanes, dim) = operands, dims
        if lanes is None:
            return primitive.bind(usable, value), dim
        if dim is not None:
            value, dim = per_lane(usable, jnp.moveaxis(value, dim, 0)), 0
        # To an enclosing `vmap`, this whole batch is one lane.
        return primitive.bind(usable.any(), value), dim

    return rule


for _primitive, _alone, _per_lane in [
    (stand_in_p, lambda _, value: value, _filled),
    (gate_p, _masked, _masked),
]:
    _primitive.def_impl(_alone)
    _primitive.def_abstract_eval(lambda _, value: value)
    mlir.register_lowering(_primitive, mlir.lower_fun(_alone, multiple_results=False))
    batching.primitive_batchers[_primitive] = _batched(_primitive, _per_lane)
    ad.defjvp(_primitive, None, lambda tangent, usable, _: gate_p.bind(usable, tangent))


def _transpose(cotangent: Any, usable: Array, _: Any) -> list[Any]:
    return [None, None if isinstance(cotangent, ad.Zero) else gate_p.bind(usable, cotangent)]


ad.primitive_transposes[gate_p] = _transpose
