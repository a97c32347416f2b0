"""Running a traced function with some of its operations changed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxopt_lite.core.manual_axes import varying

Apply = Callable[[list[Any]], list[Any]]
"""Performs an operation on the operands given."""


def interpret(
    jaxpr: Jaxpr, inputs: Sequence[Any], rule: Callable[[str, list[Any], Apply], list[Any]]
) -> list[Any]:
    """Evaluate a jaxpr on its constants and arguments, by `rule(primitive, operands, apply)`.

    The rule sees inside `jit`, but not inside loops, branches or functions with custom rules.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return varying(atom.val if isinstance(atom, Literal) else known[atom])

    def apply(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if eqn.primitive.name == "pvary":  # `read` has marked everything
            return operands
        if eqn.primitive.name == "jit":
            callee = eqn.params["jaxpr"]
            return interpret(callee.jaxpr, [*callee.consts, *operands], rule)
        fresh: list[Any] = [Var(atom.aval) for atom in eqn.invars]
        alone = [eqn.replace(invars=fresh)]
        program = jaxpr.replace(constvars=[], invars=fresh, outvars=eqn.outvars, eqns=alone)
        return jax.core.eval_jaxpr(program, [], *operands)

    for eqn in jaxpr.eqns:
        results = rule(eqn.primitive.name, list(map(read, eqn.invars)), partial(apply, eqn))
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
