"""The digamma and trigamma functions, and the scaled modified Bessel functions."""

from collections.abc import Callable

import numpy as np

from jaxopt_lite.backends.kernel.graph import Node, UnsupportedError, apply, constant, select
from jaxopt_lite.backends.maths import special_tables as tables
from jaxopt_lite.backends.maths.floats import flip_sign, muladd, sign_bit
from jaxopt_lite.backends.maths.logarithm import log
from jaxopt_lite.backends.maths.polynomial import Polynomial

# Where the intervals of `tables.DIGAMMA` and `tables.TRIGAMMA` begin.
_ASYMPTOTIC = 3


def digamma(x: Node) -> Node:
    """Return psi(x), by psi(x) = psi(1 - x) - pi / tan(pi x) if x < 0."""
    y, steps = _step_up(select(x < 0, 1 - x, x), lambda v: 1 / v)
    u = 1 / y
    value = (log(y) - u * muladd(u, tables.DIGAMMA(u * u), 0.5)) - steps
    offset = x - apply("rint", x)
    reflected = muladd(offset, tables.COTANGENT(offset * offset), -1 / offset) + value
    return select(x >= 0, value, select(apply("eq", offset, 0), np.nan, reflected))


def trigamma(x: Node) -> Node:
    """Return psi'(x), by psi'(x) = (pi / sin(pi x))^2 - psi'(1 - x) if x < 0."""
    y, steps = _step_up(select(x < 0, 1 - x, x), _inverse_square)
    u = 1 / y
    value = muladd(u * u, muladd(u, tables.TRIGAMMA(u * u), 0.5), u) + steps
    offset = select(x > -np.inf, x - apply("rint", x), 0)
    reflected = _inverse_square(offset) + (tables.COSECANT(offset * offset) - value)
    return select(x < 0, reflected, value)


def polygamma(order: Node, x: Node) -> Node:
    """Return psi or psi', which are what a Hessian needs of `lgamma`."""
    if not (order.is_constant(0) or order.is_constant(1)):
        raise UnsupportedError("it has `polygamma` only of the constant orders 0 and 1")
    return trigamma(x) if order.data else digamma(x)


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


def _step_up(x: Node, term: Callable[[Node], Node]) -> tuple[Node, Node]:
    """Return the first of x, x + 1, ... in the asymptotic range, and `term` summed before it."""
    points = [x + k for k in range(_ASYMPTOTIC + 1)]
    y, total = points.pop(), constant(0, x.dtype)
    for point in reversed(points):  # the small terms first
        y = select(point < _ASYMPTOTIC, y, point)
        total += select(point < _ASYMPTOTIC, term(point), 0)
    return y, total


def _inverse_square(x: Node) -> Node:
    return 1 / x / x  # x^2 underflows before its inverse overflows


def _far_bessel(a: Node, middle: Polynomial, tail: Polynomial) -> Node:
    """Return either function for a >= 1, where it falls about as 1 / sqrt(a)."""
    return select(a < 9, middle((a - 3) / (a + 3)), tail(1 / a - 1 / 16)) / apply("sqrt", a)
