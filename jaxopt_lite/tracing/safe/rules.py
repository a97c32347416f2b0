"""The derivative of each elementwise operation, as a product of finite factors.

A factor that is not finite belongs to a value that is not, or to a singular point. In the first
case the value either spoils the result, or is discarded on the way, as by `where` or `1 / inf`.
In the second the operand either is `active`, and the slope truly infinite, or stays where it is
whatever the variables do. So the factor is kept only for an active operand at a singular point.

The factors are themselves computed by these operations, so that this holds at every order. They
are applied one by one, in an order that keeps each partial product in range: JAX's `x dy / y^2`
fails in float32 for `y` below 1e-19, which is common in SI units.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add, and_
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_lite.tracing.primitives import holds_floats, name_of, names

Operation = Callable[..., Array]
Term = Callable[[Array], Array]
"""Maps the tangent of one operand to its part in the tangent of the result."""
Rule = Callable[..., Sequence[Term]]
"""Is called as `rule(operation, active, result, *operands)`, and gives a term for each operand."""


def differentiable(operation: Operation, rule: Rule) -> Operation:
    """Return `operation` with the derivative `rule`, and `active` as a first argument."""

    @jax.custom_jvp
    def function(active: Any, *operands: Array) -> Array:
        return operation(*operands)

    @jax.numpy_dtype_promotion("standard")
    def jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (active, *operands), result = map(jnp.asarray, primals), function(*primals)
        pairs = zip(rule(operation, active, result, *operands), tangents[1:], strict=True)
        parts = [term(tangent) for term, tangent in pairs if not isinstance(tangent, SymbolicZero)]
        return result, jnp.broadcast_to(reduce(add, parts), result.shape).astype(result.dtype)

    function.defjvp(jvp, symbolic_zeros=True)
    return function


def _finite(factor: Array, singular: Any = False) -> Array:
    return jnp.where(jnp.isfinite(factor) | singular, factor, 0)


@jax.custom_jvp
def _inverse(active: Any, x: Array) -> Array:
    """Return `1 / x` as a factor."""
    return _finite(1 / x, active & (x == 0))


_inverse.defjvps(None, lambda dx, inverse, *_: -inverse * (inverse * dx))


def _product(_: Operation, active: Any, y: Array, a: Array, b: Array) -> list[Term]:
    return [lambda da: da * _finite(b), lambda db: _finite(a) * db]


def _quotient(_: Operation, active: Any, y: Array, a: Array, b: Array) -> list[Term]:
    """d(a / b) = (da - y db) / b."""
    pole = active & (b == 0)  # also for 0 / 0: the slope of its limit is not known
    inverse = _inverse(active, b)
    return [lambda da: da * inverse, lambda db: -(_finite(y, pole) * db) * inverse]


def _power(_: Operation, active: Any, y: Array, x: Array, b: Array) -> list[Term]:
    """d(x^b) = b x^(b - 1) dx + y log(x) db, with `y / x` for `x^(b - 1)` where `y` is large."""
    singular = active & (x == 0)

    def along_base(dx: Array) -> Array:
        large, n = jnp.abs(y) > 1, b.astype(y.dtype)
        exponent = jnp.where(large, -1, jnp.where((x == 0) & (n == 0), 0, n - 1))
        lower = _finite(power(active, jnp.broadcast_to(x, y.shape), exponent), singular)
        return jnp.where(large, _finite(y, singular), 1) * (_finite(n) * lower * dx)

    def along_exponent(db: Array) -> Array:
        # A negative base has a power, but no derivative in the exponent.
        logarithm = _log(False, x)
        return _finite(y) * (_finite(logarithm, jnp.isnan(logarithm) & jnp.isfinite(y)) * db)

    return [along_base, along_exponent]


def _reciprocal_power(n: float, _: Operation, active: Any, y: Array, x: Array) -> list[Term]:
    """d(x^n) = n y dx / x, for n < 0."""
    return [lambda dx: _finite(y, active & (x == 0)) * (n * _inverse(active, x) * dx)]


def _square(_: Operation, active: Any, y: Array, x: Array) -> list[Term]:
    return [lambda dx: jnp.where(jnp.isfinite(y), 2 * x, 0) * dx]


def _square_root(_: Operation, active: Any, y: Array, x: Array) -> list[Term]:
    return [lambda dx: dx * (0.5 * _inverse(active, y))]


def _logarithm(_: Operation, active: Any, y: Array, x: Array) -> list[Term]:
    return [lambda dx: dx * _inverse(active, x)]


def _general(operation: Operation, active: Any, y: Array, *operands: Array) -> list[Term]:
    """Take the partial derivatives from JAX's own rule."""
    singular = reduce(and_, map(jnp.isfinite, operands), active & ~jnp.isnan(y))

    def slope(k: int, *xs: Array) -> Array:
        along = lambda x: operation(*xs[:k], x, *xs[k + 1 :])  # noqa: E731
        derivative = jax.jvp(along, (xs[k],), (jnp.ones_like(xs[k]),))[1]
        # It may be constant. Under `vmap`, JAX needs it to be batched wherever its tangent is.
        return jnp.where(reduce(and_, map(jnp.isfinite, xs)), derivative, derivative)

    def term(k: int, tangent: Array) -> Array:
        factor = differentiable(partial(slope, k), _general)(active, *operands)
        return jnp.where(jnp.isfinite(factor) & jnp.isfinite(y) | singular, factor, 0) * tangent

    return [partial(term, k) for k in range(len(operands))]


multiply = differentiable(lax.mul, _product)
power = differentiable(lax.pow, _power)
square_root = differentiable(lax.sqrt, _square_root)
_log = differentiable(lax.log, _logarithm)

SINGULAR = names(
    """acos acosh asin atan2 atanh cbrt digamma div erf_inv igamma igammac lgamma log log1p pow
    reciprocal_pow rsqrt sqrt"""
)
"""Operations that have a pole or a branch point."""

STEEP = names("cosh exp exp2 expm1 integer_pow pow reciprocal_pow sinh")
"""Operations that overflow for operands of an everyday size."""

SATURATING = names("atan atan2 div erf erfc exp exp2 expm1 logistic pow reciprocal_pow rsqrt tanh")
"""Operations that have a finite limit at infinity."""

_GENERAL = SINGULAR | STEEP | SATURATING | {"asinh", "cos", "sin", "tan"}
_RULES: dict[str, Rule] = dict.fromkeys(_GENERAL, _general) | {
    "mul": _product,
    "div": _quotient,
    "pow": _power,
    "rsqrt": partial(_reciprocal_power, -0.5),
    "square": _square,
    "sqrt": _square_root,
    "log": _logarithm,
}


def kind_of(eqn: Any) -> str:
    """Return the name of an equation's primitive, with the integer powers told apart."""
    name = name_of(eqn)
    if name != "integer_pow":
        return name
    return "reciprocal_pow" if eqn.params["y"] < 0 else "square" if eqn.params["y"] == 2 else name


def singular_operands(kind: str, operands: Sequence[Any]) -> Sequence[Any]:
    """Pick the operands in which an operation has a pole or a branch point."""
    if kind in ("div", "igamma", "igammac"):
        return operands[1:]
    return operands[:1] if kind == "pow" else operands if kind in SINGULAR else []


def rule_of(eqn: Any) -> Rule | None:
    """Return the rule for an equation, if there is one."""
    kind = kind_of(eqn)
    if kind not in _RULES or not holds_floats(eqn.outvars[0]):
        return None
    return partial(_reciprocal_power, eqn.params["y"]) if kind == "reciprocal_pow" else _RULES[kind]
