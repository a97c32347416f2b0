"""Sine and cosine, from r = |x| - n pi / 2 with |r| <= pi / 4, and the arctangent."""

import math

import numpy as np

from jaxopt_lite.backends.kernel.graph import Node, apply, bitcast, call, current_graph, select
from jaxopt_lite.backends.kernel.regions import when
from jaxopt_lite.backends.maths import tables
from jaxopt_lite.backends.maths.floats import (
    PI,
    flip_sign,
    fraction_bits,
    muladd,
    nearest_whole,
    sign_bit,
    split,
    subtract_multiple,
)

# By itemsize: up to where four terms of pi / 2 leave r accurate at the floats nearest to its zeros.
_REDUCIBLE = {4: 6400.0, 8: 2.0**24}


def sin(x: Node) -> Node:
    """Return the sine."""
    sine, cosine, n = _reduced(x)
    value = flip_sign(select(_is_odd(n), cosine, sine), _half_turns(n) ^ sign_bit(x))
    return _unless_huge("sin", x, value)


def cos(x: Node) -> Node:
    """Return the cosine."""
    sine, cosine, n = _reduced(x)
    return _unless_huge("cos", x, flip_sign(select(_is_odd(n), sine, cosine), _half_turns(n + 1)))


def atan(x: Node) -> Node:
    """Return the arctangent, which above 1 is the complement of that of 1 / x."""
    a = abs(x)
    angle = _reduced_atan(select(a > 1, 1 / a, a))
    return flip_sign(select(a > 1, math.pi / 2 - angle, angle), sign_bit(x))


def atan2(y: Node, x: Node) -> Node:
    """Return the angle of the point (x, y), from that of its image in the first octant."""
    a, b = abs(x), abs(y)
    is_steep = b > a
    ratio = select(is_steep, a, b) / select(is_steep, b, a)
    ratio = select(apply("eq", a, b), select(a > 0, 1, a), ratio)  # for 0 / 0 and inf / inf
    angle = flip_sign(_reduced_atan(ratio), sign_bit(x))
    is_left = bitcast(x, np.dtype(f"i{x.dtype.itemsize}")) < 0
    angle = select(is_steep, math.pi / 2 - angle, select(is_left, math.pi + angle, angle))
    return flip_sign(angle, sign_bit(y))


def _reduced(x: Node) -> tuple[Node, Node, Node]:
    """Return sin r, cos r and the low bits of n."""
    whole, n = nearest_whole(abs(x), float(2 / PI))
    half = (fraction_bits(x) + 1) // 2
    r = subtract_multiple(abs(x), whole, split(PI / 2, half, half, half))
    z = r * r
    return muladd(r * z, tables.SIN(z), r), muladd(z, muladd(z, tables.COS(z), -0.5), 1), n


def _is_odd(n: Node) -> Node:
    return bitcast(n << (8 * n.dtype.itemsize - 1), f"i{n.dtype.itemsize}") < 0


def _half_turns(n: Node) -> Node:
    """Return the sign bit of (-1)^floor(n / 2)."""
    width = 8 * n.dtype.itemsize
    return (n << (width - 2)) & (1 << (width - 1))


def _unless_huge(name: str, x: Node, value: Node) -> Node:
    """Leave to the C library the arguments that need more digits of pi."""
    memo, key = current_graph().memo, ("huge", name, x)
    if key not in memo:  # the graph does not merge equal branches
        is_huge = abs(x) > _REDUCIBLE[x.dtype.itemsize]
        memo[key] = select(is_huge, when(is_huge, [call(name, x)])[0], value)
    return memo[key]


def _reduced_atan(t: Node) -> Node:
    z = t * t
    return muladd(t * z, tables.ATAN(z), t)
