"""The error function, its complement and its inverse."""

import numpy as np

from jaxopt_lite.backends.kernel.graph import Node, apply, select
from jaxopt_lite.backends.maths import special_tables as tables
from jaxopt_lite.backends.maths.exponential import bits_beside_exponent, reduced_expm1, scale
from jaxopt_lite.backends.maths.floats import (
    LN2,
    bias,
    muladd,
    nearest_whole,
    split,
    upper_half,
)
from jaxopt_lite.backends.maths.logarithm import log


def erf(x: Node) -> Node:
    """Return the error function."""
    return select(abs(x) < 1, _small_erf(x), apply("copysign", 1 - _tail(abs(x)), x))


def erfc(x: Node) -> Node:
    """Return 1 - erf x."""
    tail = _tail(abs(x))
    return select(abs(x) < 0.5, 1 - _small_erf(x), select(x < 0, 2 - tail, tail))


def erf_inv(x: Node) -> Node:
    """Return the inverse of erf. Over x, it is smooth in w = -ln(1 - x^2). Giles (2011)."""
    w = -log((1 - x) * (1 + x))
    root = apply("sqrt", w)
    central = x * (1 + tables.ERF_INV(w - 1.5))
    outer = x * (root + tables.ERF_INV_TAIL(1 / root - 0.375))
    return select(w < 3, central, select(w < np.inf, outer, x * w))


def _small_erf(x: Node) -> Node:
    return x * (1 + tables.ERF(x * x))  # in x + x p, the product would be flushed for a tiny x


def _tail(a: Node) -> Node:
    """Return erfc a = exp(-a^2) (1 + p) / (1 + 2 a) for a >= 1/2, where p is small."""
    p = tables.ERFC((a - 3) / (a + 3))
    # Rounding a^2 would cost up to a^2 ulp, so it is an exact square and a small remainder.
    head = upper_half(a)
    whole, n = nearest_whole(a * a, float(-1 / LN2))
    ln2_head, ln2_tail = split(LN2, bits_beside_exponent(a))
    small = muladd(whole, -ln2_tail, (head - a) * (head + a))
    e = reduced_expm1(muladd(whole, -ln2_head, -head * head) + small)
    tail = scale(1 + (muladd(p, e, p) + e), n) / muladd(a, 2, 1)
    # Short of that limit the division underflows, before `scale` can.
    return select(a * a > float((bias(a) - 2) * LN2), 0, tail)
