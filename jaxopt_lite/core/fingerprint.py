"""A key that is equal for two jaxprs only if they compute the same thing."""

import hashlib
from collections.abc import Hashable, Iterator
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
"""Primitives that hold their derivative as a Python closure, made anew by every trace."""

# JAX reuses the jaxprs of `jnp`'s own jitted functions, so most nested ones have been seen.
_nested: WeakKeyDictionary[Any, Hashable] = WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Describe a jaxpr up to the names of its variables and its custom derivative rules."""
    numbers = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    key: list[Hashable] = [tuple(var.aval for var in numbers)]

    def operand(atom: Any) -> Hashable:
        return (atom.aval, _contents(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    for step, eqn in enumerate(jaxpr.eqns):
        names = ("call_jaxpr", "num_consts") if eqn.primitive.name in CUSTOM_RULES else eqn.params
        params = tuple((name, describe(eqn.params[name])) for name in names)
        key.append((eqn.primitive, params, tuple(map(operand, eqn.invars))))
        numbers.update({var: (step, i) for i, var in enumerate(eqn.outvars)})  # type: ignore[misc]
    return (*key, tuple(map(operand, jaxpr.outvars)))


def closed_fingerprint(closed: ClosedJaxpr) -> Hashable:
    """Describe a jaxpr together with the values of its constants."""
    return fingerprint(closed.jaxpr), tuple(map(_contents, closed.consts))


def primitive_names(jaxpr: Jaxpr) -> Iterator[str]:
    """Yield the primitive of every equation, nested ones too."""
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for inner in jaxprs_in_params(eqn.params):
            yield from primitive_names(inner)


def describe(value: Any) -> Hashable:
    """Describe a parameter of an equation, or a literal."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        if value not in _nested:
            closed = isinstance(value, ClosedJaxpr)
            _nested[value] = closed_fingerprint(value) if closed else fingerprint(value)  # type: ignore[arg-type]
        return _nested[value]
    if isinstance(value, tuple | list):
        return tuple(map(describe, value))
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
