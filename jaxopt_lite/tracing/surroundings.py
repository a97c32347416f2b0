"""What a function takes from its surroundings: array refs, and collectives over a named axis.

Each problem calls its function as often as it needs to, and out of step with the others. A
collective in the loop would join unrelated iterates, or wait for a device that has finished. So
these operations run once, before the solve, and are refused where they cannot.
"""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import jax
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jax.ref import AbstractRef

from jaxopt_lite.tracing import advice
from jaxopt_lite.tracing.primitives import name_of, with_nested
from jaxopt_lite.tracing.rewrite import evaluate, interpret


def hoist_surroundings(name: str, closed: Any, shapes: list[Any]) -> Any:
    """Return the closed jaxpr of the argument `name`, with constants for all that it takes."""
    jaxpr = closed.jaxpr
    refusals = {eqn: refusal for eqn in jaxpr.eqns if (refusal := _refusal(eqn))}
    if not refusals:
        return closed
    hoisted: dict[JaxprEqn, list[Any]] = {}

    def early(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        """Evaluate what does not depend on the variables, which stand as `None`."""
        is_known = all(operand is not None for operand in operands)
        if eqn in refusals:
            if not is_known or not all(map(_only_reads, with_nested(eqn))):
                raise TypeError(f"`{name}` {refusals[eqn]}")
            hoisted[eqn] = evaluate(jaxpr, eqn, operands)
            return hoisted[eqn]
        is_early = is_known and not eqn.effects
        return evaluate(jaxpr, eqn, operands) if is_early else [None] * len(eqn.outvars)

    def late(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        return hoisted[eqn] if eqn in hoisted else evaluate(jaxpr, eqn, operands)

    interpret(jaxpr, [*closed.consts, *[None] * len(shapes)], lambda value: value, early)
    return jax.make_jaxpr(
        lambda *args: interpret(jaxpr, [*closed.consts, *args], lambda value: value, late)
    )(*shapes)


def _refusal(eqn: JaxprEqn) -> str:
    """Say why an equation cannot run in the loop, if it cannot."""
    if any(map(_has_ref, with_nested(eqn))):
        return advice.ARRAY_REF
    axes = sorted(map(repr, _named_axes(eqn)))
    return advice.COLLECTIVE.format(axes=" and ".join(axes)) if axes else ""


def _named_axes(eqn: JaxprEqn) -> set[Any]:
    """Return the axes, named outside the function, over which it communicates."""
    if name_of(eqn) in ("pvary", "lanes"):  # a change of type, and a solve that was checked itself
        return set()
    given = eqn.params.get("axis_name", eqn.params.get("axes"))
    axes = set(filter(_is_bound, given if isinstance(given, tuple) else [given]))
    return axes.union(*(_named_axes(e) for j in jaxprs_in_params(eqn.params) for e in j.eqns))


def _is_bound(axis: Any) -> bool:
    """Say whether `axis` is the name of a `vmap` or `shard_map` around the solve."""
    if axis is None or isinstance(axis, Integral) or not isinstance(axis, Hashable):
        return False
    try:
        lax.axis_size(axis)
    except NameError:
        return False
    return True


def _only_reads(eqn: JaxprEqn) -> bool:
    return not _has_ref(eqn) or name_of(eqn) == "get" or any(jaxprs_in_params(eqn.params))


def _has_ref(eqn: JaxprEqn) -> bool:
    return any(isinstance(atom.aval, AbstractRef) for atom in [*eqn.invars, *eqn.outvars])
