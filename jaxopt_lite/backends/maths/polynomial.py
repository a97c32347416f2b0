"""Polynomials, with their coefficients from the constant term upward."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxopt_lite.backends.kernel.graph import Node, constant
from jaxopt_lite.backends.maths.floats import muladd

# Up to so many terms, Estrin's scheme saves one step at most, and costs a product.
_SHORT = 5
# The first terms make most of the rounding error, and Horner's rule makes less of it.
_LEADING = 2


class Polynomial(NamedTuple):
    """An approximation, with the coefficients for each dtype."""

    float32: tuple[float, ...]
    float64: tuple[float, ...]

    def __call__(self, x: Node) -> Node:
        """Evaluate it."""
        coefficients = self.float32 if x.dtype.itemsize == 4 else self.float64
        if len(coefficients) <= _SHORT:
            return horner(x, *coefficients)
        return horner(x, *coefficients[:_LEADING], _estrin(x, coefficients[_LEADING:]))


def horner(x: Node, *coefficients: Any) -> Node:
    """Return c0 + x (c1 + x (c2 + ...)), of floats or of integers."""
    total = constant(coefficients[-1], x.dtype)
    for c in reversed(coefficients[:-1]):
        total = muladd(total, x, c) if x.dtype.kind == "f" else total * x + c
    return total


def _estrin(x: Node, terms: Sequence[Any]) -> Node:
    """Return (c0 + c1 x) + (c2 + c3 x) x^2 + ..., whose chain of steps has logarithmic length."""
    if len(terms) <= 2:
        return horner(x, *terms)
    return _estrin(x * x, [horner(x, *terms[k : k + 2]) for k in range(0, len(terms), 2)])
