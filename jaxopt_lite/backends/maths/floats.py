"""The bits of a float, and constants that are longer than one."""

import math
from decimal import Context
from fractions import Fraction
from typing import Any

import numpy as np

from jaxopt_lite.backends.kernel.graph import Node, apply, bitcast, constant, select

LN2 = Fraction(Context(prec=60).ln(2))
PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494")


def fraction_bits(x: Node) -> int:
    """Return how many bits lie below the exponent: 23 or 52."""
    return int(np.finfo(x.dtype).nmant)


def bias(x: Node) -> int:
    """Return what the exponent's bits hold for 1.0: 127 or 1023."""
    return int(np.finfo(x.dtype).maxexp) - 1


def bits_of(x: Node) -> Node:
    """Read a float as an unsigned integer."""
    return bitcast(x, f"u{x.dtype.itemsize}")


def sign_bit(x: Node) -> Node:
    """Return the bits of `x`, with all but the sign cleared."""
    return bits_of(x) & bits_of(constant(-0.0, x.dtype))


def flip_sign(x: Node, sign: Node) -> Node:
    """Negate `x` where the integer `sign`, which has no other bit, has its top one set."""
    return bitcast(bits_of(x) ^ sign, x.dtype)


def flushed(x: Node) -> Node:
    """Replace a denormal, which compares equal to 0, by the 0 of its sign."""
    return select(apply("eq", x, 0), bitcast(sign_bit(x), x.dtype), x)


def leading(x: Node, count: int) -> Node:
    """Cut `x` off after `count` significant bits."""
    dropped = fraction_bits(x) + 1 - count
    return bitcast(bits_of(x) & ((1 << 8 * x.dtype.itemsize) - (1 << dropped)), x.dtype)


def upper_half(x: Node) -> Node:
    """Cut `x` short enough that the product of two such numbers is exact."""
    return leading(x, (fraction_bits(x) + 1) // 2)


def muladd(a: Any, b: Any, c: Any) -> Node:
    """Return a b + c, which is rounded once or twice."""
    return apply("muladd", a, b, c)


def at_most(x: Node, limit: float) -> Node:
    """Return min(x, limit), in the one instruction that passes on a NaN in `x` alone."""
    return select(x > limit, limit, x)


def at_least(x: Node, limit: float) -> Node:
    """Return max(x, limit), likewise."""
    return select(x < limit, limit, x)


def nearest_whole(x: Node, factor: float) -> tuple[Node, Node]:
    """Return n = round(x factor) as a float, and an integer whose low bits are those of n.

    Adding 1.5 2^fraction_bits leaves no bit for a fraction. |n| must be under a third of that.
    """
    shifter = 1.5 * 2.0 ** fraction_bits(x)
    shifted = x + shifter if factor == 1 else muladd(x, factor, shifter)
    return shifted - shifter, bits_of(shifted)


def split(value: Fraction, *lengths: int) -> list[float]:
    """Return terms of so many significant bits, and a last one, whose sum is `value`."""
    terms = []
    for length in lengths:
        unit = Fraction(2) ** (math.frexp(value)[1] - length)
        terms.append(float(round(value / unit) * unit))
        value -= Fraction(terms[-1])
    return [*terms, float(value)]


def subtract_multiple(x: Node, n: Node, terms: list[float]) -> Node:
    """Return x - n sum(terms), for terms whose products with n are exact (Cody and Waite)."""
    for term in terms:
        x = muladd(n, -term, x)
    return x


def round_down(value: Fraction, dtype: Any) -> float:
    """Return the greatest float of a dtype that is not above `value`."""
    near = dtype.type(float(value))
    return float(near if Fraction(float(near)) <= value else np.nextafter(near, -np.inf))
