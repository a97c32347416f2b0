"""Exponentials: e^x = 2^n e^r, with n = round(x / ln 2) and |r| <= ln(2) / 2."""

import numpy as np

from jaxopt_lite.backends.kernel.graph import Node, apply, bitcast, constant, select
from jaxopt_lite.backends.maths import tables
from jaxopt_lite.backends.maths.floats import (
    LN2,
    at_least,
    at_most,
    bias,
    bits_of,
    flip_sign,
    fraction_bits,
    muladd,
    nearest_whole,
    round_down,
    sign_bit,
    split,
    subtract_multiple,
)

# Beyond this e^-x is lost beside 1, in either dtype.
_SATURATED = 40.0


def exp(x: Node) -> Node:
    """Return e^x."""
    r, n = reduce(x)
    return _within_range(x, scale(muladd(r, tables.EXP(r), 1), n))


def exp2(x: Node) -> Node:
    """Return 2^x, which is exact for a whole x."""
    whole, n = nearest_whole(x, 1)
    r = x - whole
    power = scale(muladd(r, tables.EXP2(r), 1), n)
    return select(x < bias(x) + 1, select(x < 1 - bias(x), 0, power), x + np.inf)


def expm1(x: Node) -> Node:
    """Return e^x - 1 = 2^n (e^r - 1) + (2^n - 1)."""
    r, n = reduce(at_most(at_least(x, -_SATURATED), float((bias(x) + 1.25) * LN2)))
    half = scale(constant(0.5, x.dtype), n)  # 2^n itself overflows before the result does
    result = 2 * muladd(half, reduced_expm1(r), half - 0.5)
    return select(abs(x) < np.finfo(x.dtype).eps / 2, x, result)


def logistic(x: Node) -> Node:
    """Return 1 / (1 + e^-x)."""
    r, n = reduce(-x)
    return 1 / (1 + _within_range(-x, scale(1 + reduced_expm1(r), n)))


def sinh(x: Node) -> Node:
    """Return (e^x - e^-x) / 2, by a polynomial where that cancels."""
    a, z = abs(x), x * x
    half = _half_exp(a)
    return flip_sign(
        select(a < 1, muladd(a * z, tables.SINH(z), a), half - 0.25 / half), sign_bit(x)
    )


def cosh(x: Node) -> Node:
    """Return (e^x + e^-x) / 2."""
    half = _half_exp(abs(x))
    return half + 0.25 / half


def tanh(x: Node) -> Node:
    """Return t / (t + 2), with t = e^2x - 1."""
    r, n = reduce(at_most(2 * abs(x), _SATURATED))
    power = scale(constant(1, x.dtype), n)
    t = muladd(power, reduced_expm1(r), power - 1)
    return apply("copysign", t / (t + 2), x)


def reduce(x: Node) -> tuple[Node, Node]:
    """Return r, and n as `scale` takes it."""
    whole, n = nearest_whole(x, float(1 / LN2))
    return subtract_multiple(x, whole, split(LN2, bits_beside_exponent(x))), n


def reduced_expm1(r: Node) -> Node:
    """Return e^r - 1. It leaves more room for further rounding than the polynomial of `exp`."""
    return muladd(r * r, tables.EXPM1(r), r)


def scale(x: Node, n: Node) -> Node:
    """Return x 2^n, if that is a normal number, by adding to the exponent's bits."""
    return bitcast(bits_of(x) + (n << fraction_bits(x)), x.dtype)


def bits_beside_exponent(x: Node) -> int:
    """Return how long a constant can be for its product with any exponent to be exact."""
    return fraction_bits(x) + 1 - int(np.finfo(x.dtype).nexp)


def _half_exp(a: Node) -> Node:
    """Return e^a / 2 for a >= 0, also where e^a overflows."""
    r, n = reduce(a)
    highest = round_down((bias(a) + 2) * LN2, a.dtype)
    return select(a <= highest, scale(1 + reduced_expm1(r), n - 1), a + np.inf)


def _within_range(x: Node, power: Node) -> Node:
    """Put 0, inf or NaN where e^x is no normal number. Unlike a clamp, this delays no step."""
    lowest = -round_down((bias(x) - 1) * LN2, x.dtype)
    highest = round_down((bias(x) + 1) * LN2, x.dtype)
    return select(x <= highest, select(x < lowest, 0, power), x + np.inf)
