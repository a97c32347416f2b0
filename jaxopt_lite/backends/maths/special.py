"""The digamma function, and the scaled modified Bessel functions."""

import math

import numpy as np

from jaxopt_lite.backends.kernel.graph import Node, apply, constant, select
from jaxopt_lite.backends.maths import special_tables as tables
from jaxopt_lite.backends.maths.floats import flip_sign, muladd, sign_bit
from jaxopt_lite.backends.maths.logarithm import log
from jaxopt_lite.backends.maths.polynomial import Polynomial
from jaxopt_lite.backends.maths.trigonometric import tan

# Where the interval of `tables.DIGAMMA` begins.
_ASYMPTOTIC = 3


def digamma(x: Node) -> Node:
    """Return psi(x), by psi(x) = psi(1 - x) - pi / tan(pi x) if x < 0. It is NaN at the poles."""
    value = _positive_digamma(select(x < 0, 1 - x, x))
    offset = x - apply("rint", x)
    reflected = value - math.pi / tan(math.pi * offset)
    return select(x > 0, value, select(apply("eq", offset, 0), np.nan, reflected))


def bessel_i0e(x: Node) -> Node:
    """Return exp(-|x|) I0(x)."""
    a = abs(x)
    near = muladd(a, tables.I0E(a - 0.5), 1)
    return select(a < 1, near, _far_bessel(a, tables.I0E_MIDDLE, tables.I0E_TAIL))


def bessel_i1e(x: Node) -> Node:
    """Return exp(-|x|) I1(x)."""
    a = abs(x)
    far = _far_bessel(a, tables.I1E_MIDDLE, tables.I1E_TAIL)
    return flip_sign(select(a < 1, a * tables.I1E(a - 0.5), far), sign_bit(x))


def _positive_digamma(x: Node) -> Node:
    """Step up by psi(x) = psi(x + 1) - 1 / x, to where psi(y) = ln y - 1 / 2y - O(1 / y^2)."""
    y, steps = x, constant(0, x.dtype)
    for k in reversed(range(_ASYMPTOTIC)):  # the small terms first
        steps += select(x + k < _ASYMPTOTIC, 1 / (x + k), 0)
    for k in range(_ASYMPTOTIC):
        y = select(x + k < _ASYMPTOTIC, x + (k + 1), y)
    u = 1 / y
    return (log(y) - u * muladd(u, tables.DIGAMMA(u * u), 0.5)) - steps


def _far_bessel(a: Node, middle: Polynomial, tail: Polynomial) -> Node:
    """Return either function for a >= 1, where it falls about as 1 / sqrt(a)."""
    return select(a < 9, middle((a - 3) / (a + 3)), tail(1 / a - 1 / 16)) / apply("sqrt", a)
