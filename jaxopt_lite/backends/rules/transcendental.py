"""Elementwise functions that take a series or a library call."""

from collections.abc import Callable
from functools import partial

from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.kernel.graph import Node, UnsupportedError, call
from jaxopt_lite.backends.kernel.tensor import Tensor
from jaxopt_lite.backends.maths import (
    error_function,
    exponential,
    logarithm,
    special,
    trigonometric,
)
from jaxopt_lite.backends.maths.floats import flushed, muladd
from jaxopt_lite.backends.maths.polynomial import horner
from jaxopt_lite.backends.maths.power import power
from jaxopt_lite.backends.rules.arithmetic import register_elementwise
from jaxopt_lite.backends.rules.registry import RULES, Rule


def _from_libm(name: str, x: Node) -> Node:
    # The C library misreads a denormal once the processor takes it for 0.
    return call(name, flushed(x))


# `tan` is among them as the quotient of our sine and cosine is up to 4.3 ulp off.
_LIBM = ("acos", "acosh", "asin", "asinh", "atanh", "cbrt", "lgamma", "tan")

_FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{name: partial(_from_libm, name) for name in _LIBM},
    "atan": trigonometric.atan,
    "atan2": trigonometric.atan2,
    "bessel_i0e": special.bessel_i0e,
    "bessel_i1e": special.bessel_i1e,
    "cos": trigonometric.cos,
    "cosh": exponential.cosh,
    "digamma": special.digamma,
    "erf": error_function.erf,
    "erf_inv": error_function.erf_inv,
    "erfc": error_function.erfc,
    "exp": exponential.exp,
    "exp2": exponential.exp2,
    "expm1": exponential.expm1,
    "fma": partial(call, "fma"),  # it has to round once, which `muladd` does not promise
    "fmuladd": muladd,
    "log": logarithm.log,
    "log1p": logarithm.log1p,
    "log2": logarithm.log2,
    "logistic": exponential.logistic,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polygamma": special.polygamma,
    "polynomial": horner,
    "pow": power,
    "sin": trigonometric.sin,
    "sinh": exponential.sinh,
    "tanh": exponential.tanh,
}


def _at_default_accuracy(rule: Rule, eqn: JaxprEqn, *operands: Tensor) -> Tensor:
    if eqn.params.get("accuracy") is not None:
        raise UnsupportedError(f"it takes no `accuracy` for `{eqn.primitive.name}`")
    return rule(eqn, *operands)


register_elementwise(_FUNCTIONS)
RULES.update({name: partial(_at_default_accuracy, RULES[name]) for name in _FUNCTIONS})
