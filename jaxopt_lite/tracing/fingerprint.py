"""A key that is equal for two jaxprs only if they compute the same thing."""

import hashlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxopt_lite.tracing.primitives import CUSTOM_RULES, body_of, equations, name_of

# JAX reuses the jaxprs of `jnp`'s own jitted functions, so most nested ones have been seen.
_nested: WeakKeyDictionary[Any, Hashable] = WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Describe a jaxpr up to the names of its variables and its custom derivative rules."""
    numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    key: list[Hashable] = [tuple(var.aval for var in numbers)]

    def operand(atom: Any) -> Hashable:
        return (atom.aval, _contents(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    for step, eqn in enumerate(jaxpr.eqns):
        key.append((operation(eqn), tuple(map(operand, eqn.invars))))
        numbers.update({var: (step, i) for i, var in enumerate(eqn.outvars)})  # type: ignore[misc]
    return (*key, tuple(map(operand, jaxpr.outvars)))


def operation(eqn: JaxprEqn) -> Hashable:
    """Describe what an equation does to its operands, but for a custom derivative rule.

    Its context holds the settings that count at lowering, such as `jax_threefry_partitionable`.
    """
    params = eqn.params
    if name_of(eqn) in CUSTOM_RULES:
        params = {name_of(eqn): body_of(eqn), "num_consts": params.get("num_consts")}
    return eqn.primitive, eqn.ctx, tuple((name, _describe(p)) for name, p in params.items())


def closed_fingerprint(closed: ClosedJaxpr) -> Hashable:
    """Describe a jaxpr together with the values of its constants."""
    return fingerprint(closed.jaxpr), tuple(map(_contents, closed.consts))


def primitive_names(jaxpr: Jaxpr) -> Iterator[str]:
    """Name the primitive of every equation, nested ones too."""
    return map(name_of, equations(jaxpr))


def _describe(value: Any) -> Hashable:
    """Describe a parameter of an equation, or a literal."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        if value not in _nested:
            closed = isinstance(value, ClosedJaxpr)
            _nested[value] = closed_fingerprint(value) if closed else fingerprint(value)  # type: ignore[arg-type]
        return _nested[value]
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, float):  # 0.0 == -0.0
        return _contents(value)
    try:
        hash(value)
    except TypeError:
        return _contents(value)
    return value


def _contents(value: Any) -> Hashable:
    """Digest an array. What cannot be read is unequal to everything: slow, but never stale."""
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype == object:
        return object()
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


@dataclass(frozen=True)
class Traced:
    """A jaxpr that can be a cache's key: it is equal to any other that computes the same."""

    key: Hashable
    jaxpr: Jaxpr = field(compare=False)

    @classmethod
    def of(cls, closed: Any) -> "Traced":
        """Return the operations of a closed jaxpr, without its constants."""
        return cls(fingerprint(closed.jaxpr), closed.jaxpr)

    def __call__(self, consts: list[Any], *args: Any) -> list[Any]:
        """Evaluate the jaxpr."""
        return jax.core.eval_jaxpr(self.jaxpr, consts, *args)
