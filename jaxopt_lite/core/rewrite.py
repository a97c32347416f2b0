"""The two rewrites of a traced function that let it be reused. Each keeps what it computes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jaxopt_lite.core.manual_axes import varying


def hoist_literals(jaxpr: Jaxpr, consts: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """Turn floating-point literals into constants, so that a changed number compiles nothing."""
    hoisted: dict[Var, Any] = {}

    def hoist(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.floating)):  # type: ignore[attr-defined]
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
        replay = jax.make_jaxpr(lambda *marked: _replay(jaxpr, marked))
        retraced.append(replay(*varying(values)))

    jax.eval_shape(retrace, *inputs)
    new, count = retraced[0].jaxpr, len(consts)
    rewritten = new.replace(
        constvars=[*new.constvars, *new.invars[:count]], invars=new.invars[count:]
    )
    return rewritten, [*retraced[0].consts, *consts]


def _replay(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr with every operand varying, and without its own casts to that effect."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return varying(atom.val if isinstance(atom, Literal) else values[atom])

    for eqn in jaxpr.eqns:
        outputs = operands = list(map(read, eqn.invars))
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            outputs = _replay(inner.jaxpr, [*inner.consts, *operands])
        elif eqn.primitive.name != "pvary":
            slots = [Var(atom.aval) for atom in eqn.invars]
            single = jaxpr.replace(
                constvars=[], invars=slots, outvars=eqn.outvars, eqns=[eqn.replace(invars=slots)]
            )
            outputs = jax.core.eval_jaxpr(single, [], *operands)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
