"""Powers: x^y = exp(y ln x), with the special cases of C's `pow`.

The exponential turns an absolute error in y ln x into a relative one, so the logarithm needs as
many extra bits as an exponent has. It is held as a short head, whose products are exact, and a
tail. It is also scaled by 3/2, which makes its series 3 s + s^3 + ..., with no 2/3 to round.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxopt_lite.backends.kernel.graph import Node, apply, bitcast, constant, convert, select
from jaxopt_lite.backends.maths import tables
from jaxopt_lite.backends.maths.exponential import bits_beside_exponent, scale
from jaxopt_lite.backends.maths.floats import (
    LN2,
    at_least,
    at_most,
    bias,
    bits_of,
    flip_sign,
    fraction_bits,
    leading,
    muladd,
    nearest_whole,
    sign_bit,
    split,
    upper_half,
)
from jaxopt_lite.backends.maths.logarithm import exponent, significand

_OCTAVE = Fraction(3, 2) * LN2

# Each rounding can cost an ulp, so higher powers would break the bound.
_SHORTCUTS = {
    -2.0: lambda x: (1 / x) * (1 / x),
    -1.0: lambda x: 1 / x,
    0.0: lambda x: constant(1, x.dtype),
    0.5: lambda x: select(apply("eq", x, -np.inf), np.inf, abs(apply("sqrt", x))),
    1.0: lambda x: x,
    2.0: lambda x: x * x,
    3.0: lambda x: x * x * x,
    4.0: lambda x: (x * x) * (x * x),
}


class _Logarithm(NamedTuple):
    """3/2 ln |x| as `head + tail`, and `rounded` to one float, which alone may be inf or NaN."""

    head: Node
    tail: Node
    rounded: Node


def power(x: Node, y: Node) -> Node:
    """Return x^y. An integer y becomes a float first, as in JAX."""
    y = convert(y, x.dtype)
    if y.is_constant() and float(y.data) in _SHORTCUTS:
        return _SHORTCUTS[float(y.data)](x)
    largest = float(np.finfo(x.dtype).max)
    y = at_most(at_least(y, -largest), largest)  # so that (-1)^inf is 1
    is_odd = _is_whole(y) & ~_is_whole(y * 0.5)
    sign = bits_of(x) & select(is_odd, sign_bit(constant(-1, x.dtype)), 0)
    result = flip_sign(_exp_of_product(y, _logarithm(x)), sign)
    result = select((x < 0) & (x > -np.inf) & ~_is_whole(y), np.nan, result)
    return select(apply("eq", x, 1) | apply("eq", y, 0), 1, result)


def _is_whole(y: Node) -> Node:
    return apply("eq", apply("rint", y), y)


def _logarithm(x: Node) -> _Logarithm:
    """Return what all powers of x share."""
    (f, divisor, s), k = significand(x), exponent(abs(x))
    precision = fraction_bits(x) + 1
    short = precision // 3  # so that the cube is exact
    half_unit = 1 << (precision - short - 1)
    s_head = leading(bitcast(bits_of(s) + half_unit, x.dtype), short)
    f_head = leading(f, precision - short)
    remainder = muladd(-s_head, f - f_head, muladd(-s_head, f_head, muladd(s_head, -2, f)))
    s_tail = remainder / divisor

    # 3 s + s^3 = 3 s_head + s_head^3 + s_tail (3 + s^2 + s s_head + s_head^2)
    z, square = s * s, s_head * s_head
    octave_head, octave_tail = split(_OCTAVE, bits_beside_exponent(x))
    rest = muladd(s * (z * z), tables.POW_LOG(z), k * octave_tail)
    rest = muladd(s_tail, muladd(s_head, s + s_head, z + 3), rest)
    rounded = muladd(k, octave_head, muladd(s_head, square + 3, rest))
    head = upper_half(rounded)
    # From the largest term down, each sum cancels, and so is exact.
    tail = muladd(s_head, square, muladd(s_head, 3, muladd(k, octave_head, -head))) + rest
    rounded = select(apply("eq", x, 0), -np.inf, select(abs(x) < np.inf, rounded, abs(x)))
    return _Logarithm(head, tail, rounded)


def _exp_of_product(y: Node, logarithm: _Logarithm) -> Node:
    """Return exp(2/3 t), for t = y logarithm."""
    t, y_head = y * logarithm.rounded, upper_half(y)
    whole, n = nearest_whole(t, float(1 / _OCTAVE))
    octave_head, octave_tail = split(_OCTAVE, bits_beside_exponent(y))
    small = muladd(y - y_head, logarithm.head, y * logarithm.tail)
    r = muladd(whole, -octave_head, y_head * logarithm.head) + muladd(whole, -octave_tail, small)
    result = scale(1 + muladd(r * r, tables.POW_EXP(r), r * (2 / 3)), n)

    # t is too coarse to tell just where the range ends. Within half an octave beyond, the
    # exponent's bits are those of a NaN or of a denormal.
    result = select(result < np.inf, result, np.inf)
    underflows = (t < float((0.5 - bias(y)) * _OCTAVE)) | (result < np.finfo(y.dtype).tiny)
    return select(t < float((bias(y) + 1.5) * _OCTAVE), select(underflows, 0, result), t + np.inf)
