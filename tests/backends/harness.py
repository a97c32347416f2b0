"""Any function as a native kernel, with no fallback that could hide a missing rule."""

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxopt_lite.backends.lane import Lane
from jaxopt_lite.backends.native.lowering import lower_native

_kernel_p = Primitive("test_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_abstract_eval(
    lambda *_, lane, shape, axes: [
        v.aval.update(shape=(*shape, *v.aval.shape), sharding=None) for v in lane.outputs
    ]
)
mlir.register_lowering(
    _kernel_p, lambda context, *operands, **params: lower_native(context, operands, **params)
)


def lane_of(function, args, shared=()):
    """Return the lane of one row of `args`, the mapped axes, and the structure of the results."""
    axes = tuple((k not in shared,) for k in range(len(args)))
    rows = [
        jax.ShapeDtypeStruct(a.shape[own:], a.dtype) for a, (own,) in zip(args, axes, strict=True)
    ]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*rows)
    return Lane(closed), axes, jax.tree.structure(shapes)


def natively(function, *args, shared=()):
    """Map `function` over the first axis of the arrays, but those whose positions are `shared`."""
    lane, axes, treedef = lane_of(function, args, shared)
    size = next(len(a) for k, a in enumerate(args) if k not in shared)
    results = jax.jit(lambda *a: _kernel_p.bind(*a, lane=lane, shape=(size,), axes=axes))(*args)
    return jax.device_get(treedef.unflatten(results))


def by_xla(function, *args, shared=()):
    """Return what `natively` should."""
    axes = tuple(None if k in shared else 0 for k in range(len(args)))
    return jax.device_get(jax.jit(jax.vmap(function, axes))(*args))
