"""Powers of a square root, differentiated without the root where that is 0.

`norm(x) ** 2` and `exp(-(r / width) ** 2)` are smooth at the origin, though `norm(x)` and `r` are
not. So a value `k sqrt(u)` is remembered in that form, and at `u = 0` its power `b` takes the
derivatives of `(k^2 u) ** (b / 2)`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.tracing.rewrite import Apply
from jaxopt_lite.tracing.safe.rules import kind_of, multiply, power, square_root


class Radical(NamedTuple):
    """The value `coefficient * sqrt(radicand)`."""

    coefficient: Array
    radicand: Array

    def off_centre(self) -> Array:
        """Return the value, with a derivative that is right but where the radicand is 0."""
        return multiply(False, self.coefficient, square_root(False, self.radicand))

    def times(self, other: "Radical") -> Array:
        """Return the product with another multiple of the same root."""
        return multiply(False, multiply(False, self.coefficient, self.radicand), other.coefficient)


def follow(
    eqn: Any,
    operation: Apply,
    operands: list[Any],
    forms: list[Radical | None],
    active: Any,
    result: Array,
) -> tuple[Array, Radical | None]:
    """Return an operation's result with a better derivative, if there is one, and its own form."""
    kind = kind_of(eqn)
    if kind == "sqrt" and jnp.isrealobj(result):
        return result, Radical(jnp.ones_like(result), operands[0])
    if not any(forms) or not jnp.issubdtype(result.dtype, jnp.floating):
        return result, None

    first, last = forms[0], forms[-1]
    if first and last and kind in ("mul", "square") and first.radicand is last.radicand:
        at_centre = first.times(last)
        ordinary = operation([form.off_centre() for form in forms if form])[0]
    elif first and kind in ("integer_pow", "pow"):
        half = jnp.asarray(eqn.params.get("y", operands[-1]), result.dtype) / 2
        at_centre = power(active, jnp.where(first.radicand == 0, first.times(first), 1), half)
        ordinary = operation([first.off_centre(), *operands[1:]])[0]
    else:
        return result, _scaled(kind, operation, operands, forms)
    return _substitute(result, jnp.where(first.radicand == 0, at_centre, ordinary)), None


def _scaled(
    kind: str, operation: Apply, operands: list[Any], forms: list[Radical | None]
) -> Radical | None:
    """Return the form of a result that is linear in a radical."""
    for k in {"mul": [0, 1], "div": [0], "neg": [0], "convert_element_type": [0]}.get(kind, []):
        if form := forms[k]:
            (coefficient,) = operation([*operands[:k], form.coefficient, *operands[k + 1 :]])
            same = form.radicand.dtype == coefficient.dtype
            return Radical(coefficient, form.radicand) if same else None
    return None


@jax.custom_jvp
def _substitute(value: Array, equal: Array) -> Array:
    """Return `value`, with the derivatives of an expression that equals it."""
    return value


_substitute.defjvp(lambda primals, tangents: (_substitute(*primals), tangents[1]))
