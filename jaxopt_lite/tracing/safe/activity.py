"""Which entries of a value can move with the variables: activity analysis, at run time.

An entry is passive if it stays as it is for all variables nearby, as `0 / e` does, or `max(t - t0,
0)` before the onset, or the tail of an `exp`. In doubt an entry is active.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxopt_lite.tracing.primitives import names
from jaxopt_lite.tracing.rewrite import Apply
from jaxopt_lite.tracing.safe.rules import SATURATING, SINGULAR, STEEP

Mask = bool | Array
"""One answer for all entries, or an array with one for each."""


# Zero and infinity absorb: such a result is constant if one operand that causes it is.
_ABSORBING = STEEP | names("div erfc mul square")
_SUMS = names("add add_any sub")
_LEVELLING = names("erf logistic tanh")  # these round to their limits of 1 or -1
_COMPARISONS = names("eq ge gt le lt ne")
ELEMENTWISE = (
    _ABSORBING
    | _SUMS
    | _COMPARISONS
    | SINGULAR
    | SATURATING
    | names("abs and asinh complex conj convert_element_type copy cos imag is_finite neg not or")
    | names("max min pvary real select_n sign sin tan xor")
)
# These move or add the entries of all their operands, or of those at the positions given.
_REARRANGING: dict[str, Sequence[int] | None] = {
    **dict.fromkeys(
        names("concatenate cumsum pad reduce_sum rev slice split squeeze stack tile transpose")
        | names("broadcast_in_dim reshape unstack")
    ),
    **{"dynamic_slice": [0], "dynamic_update_slice": [0, 1], "gather": [0]},
    **{"scatter": [0, 2], "scatter-add": [0, 2]},
}
_BILINEAR = names("conv_general_dilated dot_general")

FOLLOWED = ELEMENTWISE | _BILINEAR | {*_REARRANGING, "iota"}
"""The operations through which `propagate` follows single entries."""


@jax.custom_jvp
def is_differentiated(value: Array) -> Array:
    """Say whether a derivative in `value` is being taken."""
    return jnp.asarray(False)


def _differentiated(*_: Any) -> tuple[Array, Any]:
    answer = jnp.asarray(True)
    return answer, zero_from_primal(answer, symbolic_zeros=True)


is_differentiated.defjvp(_differentiated, symbolic_zeros=True)


def propagate(
    kind: str,
    apply: Apply,
    operands: list[Any],
    active: list[Mask],
    results: list[Any],
    decays: bool,
) -> list[Mask]:
    """Return the activity of an operation's results, from that of its operands.

    An underflow is passive only in a value that `decays`. Elsewhere it means that a variable is
    tiny, and under a root its slope is then huge.
    """
    has_keys = any(jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.extended) for x in operands)
    if all(a is False for a in active) or kind not in FOLLOWED or has_keys:
        return [anywhere(*active)] * len(results)
    if kind in _REARRANGING:
        return _rearranged(apply, operands, active, _REARRANGING[kind] or range(len(operands)))
    if kind in _BILINEAR:
        (a, b), (moves_a, moves_b) = operands, active
        left = apply([_indicator(a, moves_a), _indicator(b, either(moves_b, b != 0))])[0]
        right = apply([_indicator(a, a != 0), _indicator(b, moves_b)])[0]
        return [(left != 0) | (right != 0)]
    result = _elementwise(kind, operands, active, results[0], decays)
    return [result if isinstance(result, bool) else jnp.broadcast_to(result, results[0].shape)]


def _elementwise(kind: str, xs: list[Any], active: list[Mask], y: Array, decays: bool) -> Mask:
    moves = either(*active)
    if kind == "select_n":
        cases = (a if a is False else (xs[0] == k) & a for k, a in enumerate(active[1:]))
        return either(active[0], *cases)
    if kind in _COMPARISONS:
        return (xs[0] == xs[1]) & moves
    if kind in ("max", "min"):
        return either(*((x == y) & a for x, a in zip(xs, active, strict=True)))
    if not jnp.issubdtype(y.dtype, jnp.inexact):
        return moves
    if kind in _LEVELLING:
        return (jnp.abs(y) != 1) & (kind != "logistic" or y != 0) & moves
    if kind not in _ABSORBING | _SUMS:
        return moves

    def absorbs(x: Array) -> Array:
        return jnp.isinf(x) if kind in _SUMS else jnp.isinf(x) | (x == 0)

    # Without a cause among the operands, the result has overflowed or underflowed.
    caused = either(*map(absorbs, xs))
    held = either(*(absorbs(x) & jnp.logical_not(a) for x, a in zip(xs, active, strict=True)))
    settled = absorbs(y) if decays else jnp.isinf(y) | (absorbs(y) & caused)
    return jnp.where(settled, caused & jnp.logical_not(held), moves)


def _rearranged(
    apply: Apply, operands: list[Any], active: list[Mask], data: Sequence[int]
) -> list[Mask]:
    marks = [_indicator(x, active[k]) if k in data else x for k, x in enumerate(operands)]
    return [marked != 0 for marked in apply(marks)]


def _indicator(like: Any, marked: Mask) -> Array:
    """Return 1 or 0 for each entry, with the type of `like`."""
    return jnp.where(marked, jnp.ones_like(like), jnp.zeros_like(like))


def either(*marks: Mask) -> Mask:
    """Return the union of marks, without an operation where it is known."""
    if any(mark is True for mark in marks):
        return True
    arrays = [mark for mark in marks if mark is not False]
    return reduce(jnp.logical_or, arrays) if arrays else False


def anywhere(*marks: Mask) -> Mask:
    """Return one answer for all entries of all the marks."""
    return either(*(mark if isinstance(mark, bool) else mark.any() for mark in marks))
