"""Rewrites of a traced function. Each keeps what it computes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxopt_lite.tracing.manual_axes import varying

T = TypeVar("T")

Apply = Callable[[list[Any]], list[Any]]
"""Performs an operation on the operands given."""


def hoist_literals(jaxpr: Jaxpr, consts: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """Turn literal numbers into constants, so that a changed number compiles nothing."""
    hoisted: dict[Var, Any] = {}

    def hoist(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.number)):  # type: ignore[attr-defined]
            return atom
        var = Var(atom.aval)
        hoisted[var] = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        return var

    eqns = [eqn.replace(invars=list(map(hoist, eqn.invars))) for eqn in jaxpr.eqns]
    rewritten = jaxpr.replace(constvars=[*jaxpr.constvars, *hoisted], eqns=eqns)
    return rewritten, [*consts, *hoisted.values()]


def make_varying(jaxpr: Jaxpr, consts: list[Any], args: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """Retrace under `shard_map` for constants that vary over every manual axis."""
    inputs = [jax.ShapeDtypeStruct(jnp.shape(c), jax.typeof(c).dtype) for c in consts] + args
    # Tracing on the marked values, not on their shapes, gives the inputs their types.
    retraced: list[Any] = []

    def retrace(*values: Any) -> None:
        retraced.append(jax.make_jaxpr(partial(replay, jaxpr))(varying(values)))

    jax.eval_shape(retrace, *inputs)
    new, count = retraced[0].jaxpr, len(consts)
    rewritten = new.replace(
        constvars=[*new.constvars, *new.invars[:count]], invars=new.invars[count:]
    )
    return rewritten, [*retraced[0].consts, *consts]


def replay(
    jaxpr: Jaxpr,
    inputs: Sequence[Any],
    rule: Callable[[str, list[Any], Apply], list[Any]] = lambda _, operands, apply: apply(operands),
) -> list[Any]:
    """Evaluate a jaxpr by `rule(primitive, operands, apply)`, with every operand varying.

    The rule sees inside `jit`, but not inside loops, branches or functions with custom rules.
    """

    def perform(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            return replay(inner.jaxpr, [*inner.consts, *operands], rule)
        return operands if eqn.primitive.name == "pvary" else evaluate(jaxpr, eqn, operands)

    def apply(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        return rule(eqn.primitive.name, varying(operands), partial(perform, eqn))

    return varying(interpret(jaxpr, inputs, lambda value: value, apply))


def replay_in_float64(closed: Any, *args: Any) -> list[Any]:
    """Evaluate a closed jaxpr with float64 for float32. A loop keeps its types, and raises."""

    def widened(value: Any) -> Any:
        dtype = {"float32": np.float64, "complex64": np.complex128}.get(
            jax.typeof(value).dtype.name
        )
        return value if dtype is None else jnp.asarray(value, dtype)

    def rule(name: str, operands: list[Any], apply: Apply) -> list[Any]:
        wide = list(map(widened, operands))
        results = apply(wide)
        is_cast = name == "convert_element_type" and results[0].dtype == np.float32
        return [jnp.asarray(wide[0], np.float64)] if is_cast else list(map(widened, results))

    return replay(closed.jaxpr, [*closed.consts, *args], rule)


def replay_all_cases(closed: Any, *args: Any) -> list[Any]:
    """Evaluate a closed jaxpr with each `where` as the sum of its cases, whichever holds here."""

    def rule(name: str, operands: list[Any], apply: Apply) -> list[Any]:
        if name == "select_n" and jnp.issubdtype(jax.typeof(operands[1]).dtype, jnp.inexact):
            return [sum(operands[1:])]
        return apply(operands)

    return replay(closed.jaxpr, [*closed.consts, *args], rule)


def inlined(eqn: JaxprEqn) -> Any:
    """Return the closed jaxpr of a call that, for running only, its body can replace."""
    key = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(eqn.primitive.name)
    return key and eqn.params[key]


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[T],
    literal: Callable[[Any], T],
    apply: Callable[[JaxprEqn, list[T]], Sequence[T]],
) -> list[T]:
    """Walk a jaxpr from its constants and arguments, with `apply` in place of each equation."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> T:
        return literal(atom.val) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def evaluate(jaxpr: Jaxpr, eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply one equation of `jaxpr` to new operands, under the settings it was traced with."""
    if not any(jaxprs_in_params(eqn.params)):
        with eqn.ctx.manager:
            outputs = eqn.primitive.bind(*operands, **eqn.params)
        return outputs if eqn.primitive.multiple_results else [outputs]
    # How to bind a primitive with nested functions differs between versions of JAX.
    slots: list[Any] = [Var(atom.aval) for atom in eqn.invars]
    single = jaxpr.replace(
        constvars=[], invars=slots, outvars=eqn.outvars, eqns=[eqn.replace(invars=slots)]
    )
    return jax.core.eval_jaxpr(single, [], *operands)
