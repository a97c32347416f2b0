"""Elementwise operations that are one instruction, or a few."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.kernel.graph import (
    BOOL,
    Node,
    UnsupportedError,
    apply,
    bitcast,
    constant,
    convert,
    select,
)
from jaxopt_lite.backends.kernel.tensor import Tensor
from jaxopt_lite.backends.rules.registry import dtype_of, result, rule, shape_of, zeros

_UNROLLED = 8  # the most coefficients for which `lax.polynomial` takes no loop, by default


def elementwise(eqn: JaxprEqn, function: Callable[..., Node], *operands: Tensor) -> Tensor:
    """Apply a function to operands that are scalars, or have the result's rank."""
    shape = shape_of(eqn)

    def spread(x: Tensor) -> Tensor:
        if x.shape == shape:
            return x
        x = x.spread_over(shape)
        return Tensor.tabulate(
            shape,
            x.dtype,
            lambda index: x.at([0 if n == 1 else i for n, i in zip(x.shape, index, strict=False)]),
        )

    first, *others = map(spread, operands)
    return first.map(function, *others, dtype=dtype_of(eqn.outvars[0]))


def register_elementwise(functions: dict[str, Callable[..., Node]]) -> None:
    """Register functions of nodes as the rules of the primitives that they are keyed by."""
    for name, function in functions.items():
        rule(name)(lambda eqn, *operands, f=function: elementwise(eqn, f, *operands))


def is_nan(x: Node) -> Node:
    """Say whether a float is NaN."""
    return apply("ne", x, x)


def is_finite(x: Node) -> Node:
    """Say whether a float is neither NaN nor infinite."""
    return abs(x) < np.inf


def equals(index: Node, value: int) -> Node:
    """Compare an integer, which JAX may have made of a flag, with a number."""
    flag = convert(index, BOOL)
    if index.dtype == BOOL or index.operands == (flag,):
        return flag if value == 1 else ~flag if value == 0 else constant(False, BOOL)
    return apply("eq", index, value)


def order_key(x: Node) -> Node:
    """Return an integer that is ordered as -NaN < -inf < ... < -0 < 0 < ... < inf < NaN."""
    if x.dtype.kind != "f":
        return x
    bits = bitcast(x, f"i{x.dtype.itemsize}")
    return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _divide(a: Node, b: Node) -> Node:
    if a.dtype.kind != "f":
        return select(apply("eq", b, 0), ~a.dtype.type(0), a / _safe_divisor(a, b))
    if b.is_constant() and not a.is_constant():
        limit = 1 / np.finfo(b.dtype).tiny
        if 1 / limit <= abs(b.data) <= limit:  # as XLA does
            return a * (1 / b.data)
    return a / b


def _remainder(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return apply("rem", a, b)
    return select(apply("eq", b, 0), a, apply("rem", a, _safe_divisor(a, b)))


def _safe_divisor(a: Node, b: Node) -> Node:
    """Return 1 where the processor would trap. The quotient that overflows wraps around to `a`."""
    traps = apply("eq", b, 0)
    if a.dtype.kind == "i":
        traps |= apply("eq", b, -1) & apply("eq", a, np.iinfo(a.dtype).min)
    return select(traps, 1, b)


def _sign(x: Node) -> Node:
    """Keep a NaN and the sign of a zero, as which a denormal counts."""
    return select(x > 0, 1, x if x.dtype.kind == "u" else select(x < 0, -1, x * 0))


def _shift(op: str, kind: str, x: Node, count: Node) -> Node:
    """Shift `x` as an integer of this kind. A count beyond the width shifts all bits out."""
    size = x.dtype.itemsize
    count = bitcast(count, f"u{size}")
    limited = bitcast(apply("min", count, 8 * size - 1), f"{kind}{size}")
    shifted = bitcast(apply(op, bitcast(x, limited.dtype), limited), x.dtype)
    return shifted if kind == "i" else select(count < 8 * size, shifted, 0)


def _next_after(x: Node, toward: Node) -> Node:
    """Step on the bits. As in XLA, only the test for equality takes a denormal for 0."""
    bits, goal = (bitcast(value, f"i{x.dtype.itemsize}") for value in (x, toward))
    magnitude = np.iinfo(bits.dtype).max
    size, goal_size = bits & magnitude, goal & magnitude
    shrinks = (size > goal_size) | ((bits ^ goal) < 0)
    from_zero = (goal ^ goal_size) | 1
    stepped = select(apply("eq", size, 0), from_zero, select(shrinks, bits - 1, bits + 1))
    stepped = select(apply("eq", x, toward), goal, stepped)
    return select(is_nan(x) | is_nan(toward), np.nan, bitcast(stepped, x.dtype))


def _choose(which: Node, *cases: Node) -> Node:
    chosen = cases[0]
    for k in range(1, len(cases)):
        chosen = select(which if which.dtype == BOOL else which >= k, cases[k], chosen)
    return chosen


def _multiply_add(a: Node, b: Node, c: Node) -> Node:
    return apply("muladd", a, b, c) if a.dtype.kind == "f" else a * b + c


def _polynomial(x: Node, *coefficients: Node) -> Node:
    """Evaluate c0 + c1 x + c2 x^2 + ... by Horner's rule."""
    return reduce(lambda total, c: _multiply_add(total, x, c), reversed(coefficients))


_SAME_NAME = "add sub neg abs min max sqrt floor ceil and or xor not eq ne lt le clz"
register_elementwise({name: partial(apply, name) for name in _SAME_NAME.split()})
register_elementwise(
    {
        "add_any": partial(apply, "add"),
        "clamp": lambda low, x, high: apply("min", apply("max", x, low), high),
        "div": _divide,
        "eq_to": lambda a, b: apply("eq", order_key(a), order_key(b)),
        "fmuladd": _multiply_add,
        "ge": lambda a, b: a >= b,
        "gt": lambda a, b: a > b,
        "is_finite": is_finite,
        "le_to": lambda a, b: order_key(a) <= order_key(b),
        "lt_to": lambda a, b: order_key(a) < order_key(b),
        "nextafter": _next_after,
        "one_minus_square": lambda x: (1 + x) * (1 - x),
        "population_count": partial(apply, "popcount"),
        "rem": _remainder,
        "rsqrt": lambda x: 1 / apply("sqrt", x),
        "select_n": _choose,
        "shift_left": partial(_shift, "shl", "u"),
        "shift_right_arithmetic": partial(_shift, "shr", "i"),
        "shift_right_logical": partial(_shift, "shr", "u"),
        "sign": _sign,
        "square": lambda x: x * x,
    }
)


def integer_power(x: Node, exponent: int) -> Node:
    """Raise to a whole power by repeated squaring."""
    if exponent < 0:
        return _divide(constant(1, x.dtype), integer_power(x, -exponent))
    power = constant(1, x.dtype)
    while exponent:
        power, x, exponent = power * x if exponent & 1 else power, x * x, exponent >> 1
    return power


@rule("mul")
def _multiply(eqn: JaxprEqn, *factors: Tensor) -> Tensor:
    """Multiply in the type of the result, which `out_dtype` may set."""
    return elementwise(eqn, partial(apply, "mul"), *(converted(eqn, x) for x in factors))


@rule("polynomial")
def _polynomial_at(eqn: JaxprEqn, x: Tensor, *coefficients: Tensor) -> Tensor:
    if len(coefficients) > (eqn.params.get("unroll") or _UNROLLED):
        # JAX's loop starts from 0, which an infinite `x` makes NaN.
        coefficients = (*coefficients, Tensor.scalar(constant(0, x.dtype)))
    return elementwise(eqn, _polynomial, x, *coefficients)


@rule("integer_pow")
def _integer_pow(eqn: JaxprEqn, x: Tensor) -> Tensor:
    return x.map(lambda value: integer_power(value, eqn.params["y"]))


@rule("round")
def _round(eqn: JaxprEqn, x: Tensor) -> Tensor:
    to_even = eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return x.map(partial(apply, "rint" if to_even else "round"))


@rule("convert_element_type")
def converted(eqn: JaxprEqn, x: Tensor) -> Tensor:
    """Give an array the dtype of an equation's result."""
    dtype = dtype_of(eqn.outvars[0])
    return x if x.dtype == dtype else x.map(lambda value: convert(value, dtype), dtype=dtype)


@rule("bitcast_convert_type")
def _bitcast(eqn: JaxprEqn, x: Tensor) -> Tensor:
    dtype = dtype_of(eqn.outvars[0])
    if dtype.itemsize != x.dtype.itemsize:
        raise UnsupportedError("it does not read bits as a type of another width")
    return x.map(lambda value: bitcast(value, dtype), dtype=dtype)


@rule("reduce_precision")
def _reduce_precision(eqn: JaxprEqn, x: Tensor) -> Tensor:
    """JAX uses one that drops no bits as a barrier, in `jax.checkpoint`."""
    info = np.finfo(x.dtype)
    if eqn.params["exponent_bits"] < info.nexp or eqn.params["mantissa_bits"] < info.nmant:
        raise UnsupportedError("it does not round to fewer bits")
    return x


@rule("empty")
def _empty(eqn: JaxprEqn) -> Tensor:
    return zeros(eqn)


@rule("iota")
def _iota(eqn: JaxprEqn) -> Tensor:
    def entry(index: tuple[Any, ...]) -> Node:
        position = constant(index[eqn.params["dimension"]], np.dtype(np.int32))
        return convert(position, dtype_of(eqn.outvars[0]))

    return result(eqn, entry)


@rule("drop_nonfinite")
def _drop_nonfinite(eqn: JaxprEqn, tangent: Tensor, where: Tensor) -> Tensor:
    def dropped(value: Node, marked: Node) -> Node:
        lost = ~is_finite(value) if eqn.params["infinities"] else is_nan(value)
        return select(marked & lost, 0, value)

    return elementwise(eqn, dropped, tangent, where)
