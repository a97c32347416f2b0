"""Tangents that overflow before their values do.

Just before `exp(u)` overflows, its tangent `exp(u) du` does, though `1 / (1 + exp(u))` has long
been flat. No test of the values can foresee that, since it hangs on `du`. A test of the tangent
written in `jnp` could not be transposed for reverse mode, hence a linear primitive.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.rewrite import Apply
from jaxopt_lite.tracing.safe.activity import ELEMENTWISE, Mask, anywhere, either
from jaxopt_lite.tracing.safe.rules import SATURATING, STEEP, singular_operands
from jaxopt_lite.tracing.safe.value import Value

# As a power of the largest float: 7e12 in float32. Beside such a value 1 is far below rounding,
# and the tangent of a smaller one overflows only for a logarithmic derivative of 5e25 or more.
_HUGE = 1 / 3


def guarded(
    kind: str, plain: Apply, operands: list[Value], moves: Mask, discardable: bool
) -> list[Any]:
    """Return an operation's operands, with an overflowed derivative dropped where it is idle."""
    arrays = [operand.array for operand in operands]
    huge = [v.soaring is not False and v.soaring & _is_huge(v.array) for v in operands]
    if kind not in STEEP and all(mark is False for mark in huge):
        return arrays
    (result,) = plain(lax.stop_gradient(arrays))
    regular = jnp.logical_not(marks_of(kind, operands, moves, result)[0])
    for k, operand in enumerate(operands):
        if operand.is_data or not _has_range(operand.array):
            continue
        if huge[k] is not False:
            idle = jnp.isinf(result) | _is_saturated(kind, k, huge, result)
            arrays[k] = _guard(arrays[k], regular & huge[k] & idle, infinities=True)
        # On its way back through a saturated operation the cotangent underflows to 0. A second
        # derivative multiplies it by the tangent that has overflowed, which gives NaN.
        grows = discardable and (kind in STEEP or kind in ("mul", "square"))
        if grows or (kind == "pow" and huge[0] is not False):
            near = regular & either(_is_huge(result), *huge)
            arrays[k] = _guard(arrays[k], near, infinities=False)
    return arrays


def marks_of(kind: str, operands: list[Value], moves: Mask, result: Any) -> tuple[Mask, Mask]:
    """Return the masks `singular` and `soaring` of an operation's result.

    `moves` is the activity of the operands in which the operation has singular points.
    """
    if not _has_range(result):
        return False, False
    if kind not in ELEMENTWISE:
        soars = any(operand.soaring is not False for operand in operands)
        return anywhere(*(operand.singular for operand in operands)), soars
    singular = either(*(operand.singular for operand in operands))
    soaring = either(*(operand.soaring for operand in operands))
    if moves is not False:
        x = singular_operands(kind, [operand.array for operand in operands])[0]
        is_power = kind in ("cbrt", "div", "log", "pow", "reciprocal_pow", "rsqrt", "sqrt")
        singular = either(singular, moves & (x == 0) if is_power else moves)
    is_variable = not all(operand.is_data for operand in operands)
    return singular, _is_huge(result) if kind in STEEP and is_variable else soaring


def _has_range(x: Any) -> bool:
    """Say whether a value is of a float type in which `_HUGE` is beyond everyday sizes."""
    dtype = jax.typeof(x).dtype
    return jax.dtypes.issubdtype(dtype, jnp.inexact) and dtype.itemsize >= 4


def _is_huge(x: Any) -> Array:
    return jnp.abs(x) > float(jnp.finfo(jax.typeof(x).dtype).max) ** _HUGE


def _is_saturated(kind: str, k: int, huge: Sequence[Any], result: Array) -> Any:
    """Say where an operation has reached its limit, if operand `k` is huge."""
    if kind not in SATURATING or (kind, k) == ("div", 0):
        return False
    if kind == "pow":
        return jnp.abs(result) < float(jnp.finfo(result.dtype).eps) ** 0.5
    return len(huge) == 1 or jnp.logical_not(huge[1 - k])


def _guard(x: Any, where: Array, infinities: bool) -> Array:
    return _identity(infinities, jnp.broadcast_to(x, where.shape), where)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(infinities: bool, x: Array, where: Array) -> Array:
    return jnp.where(where, x, x)  # under `vmap`, JAX needs it batched wherever its tangent is


@_identity.defjvp
def _identity_rule(infinities: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _identity(infinities, *primals), _drop(tangents[0], primals[1], infinities=infinities)


drop_p = Primitive("drop_nonfinite")


def dropped(tangent: Array, where: Array, *, infinities: bool) -> Array:
    """Compute `drop_p` in ordinary operations: 0 for a marked NaN, or infinity too."""
    lost = ~jnp.isfinite(tangent) if infinities else jnp.isnan(tangent)
    return jnp.where(where & lost, jnp.zeros_like(tangent), tangent)


def _drop(tangent: Array, where: Array, *, infinities: bool) -> Array:
    return drop_p.bind(*varying((tangent, where)), infinities=infinities)


def _transpose(cotangent: Any, _: Any, where: Array, **params: Any) -> list[Any]:
    is_zero = isinstance(cotangent, ad.Zero)
    return [cotangent if is_zero else _drop(cotangent, where, **params), None]


def _batch(operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    return _drop(*(batching.bdim_at_front(a, axis, size) for a, axis in pairs), **params), 0


drop_p.def_impl(dropped)
drop_p.def_abstract_eval(lambda tangent, _, **params: tangent)
ad.defjvp(drop_p, lambda tangent, _, where, **params: _drop(tangent, where, **params), None)
ad.primitive_transposes[drop_p] = _transpose
batching.primitive_batchers[drop_p] = _batch
mlir.register_lowering(drop_p, mlir.lower_fun(dropped, multiple_results=False))
