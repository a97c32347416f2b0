"""A traced function, evaluated with the derivative rules of `rules` where it needs them."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxopt_lite.tracing.primitives import body_of, names, with_nested
from jaxopt_lite.tracing.rewrite import Apply, evaluate, interpret
from jaxopt_lite.tracing.safe import radicals
from jaxopt_lite.tracing.safe.activity import (
    ELEMENTWISE,
    FOLLOWED,
    Mask,
    either,
    is_differentiated,
    propagate,
)
from jaxopt_lite.tracing.safe.control_flow import rebuilder
from jaxopt_lite.tracing.safe.overflow import guarded, marks_of
from jaxopt_lite.tracing.safe.rules import (
    SATURATING,
    SINGULAR,
    STEEP,
    differentiable,
    kind_of,
    rule_of,
    singular_operands,
)
from jaxopt_lite.tracing.safe.value import Value

# Operations whose result can be finite where an operand is not.
_DISCARDING = SATURATING | names(
    "clamp cond custom_jvp_call dynamic_slice gather max min reduce_max reduce_min scatter select_n"
)
# In these, data count as passive beside a variable even while they are differentiated. Otherwise
# the infinite slope in one dose of 0 would spoil the derivatives in all the other data.
_PRODUCTS = names("conv_general_dilated div dot_general mul pow")
_CALLS = names("custom_jvp_call jit")


class Demand(NamedTuple):
    """What the operations that a value flows into ask of it.

    Attributes:
        watched: It can reach a singular point, so its activity matters.
        discardable: It can be NaN or infinite in a finite result, so it needs a safe rule.
    """

    watched: bool = False
    discardable: bool = False


def evaluate_safely(
    jaxpr: Jaxpr, consts: Sequence[Any], args: Sequence[Any], are_data: Sequence[bool]
) -> list[Any]:
    """Evaluate a jaxpr such that its derivatives are safe in the `args` that are not data."""
    if (SINGULAR | _DISCARDING).isdisjoint(_kinds(jaxpr.eqns)):
        return jax.core.eval_jaxpr(jaxpr, consts, *args)
    watched = _upstream(jaxpr, SINGULAR, outputs=False)
    kinds = [*[True] * len(consts), *are_data]
    inputs = [
        Value(array, active=var in watched and is_differentiated(array))
        if is_data
        else Value(array, active=True, is_data=False)
        for var, array, is_data in zip(
            [*jaxpr.constvars, *jaxpr.invars], [*consts, *args], kinds, strict=True
        )
    ]
    with jax.numpy_dtype_promotion("standard"):
        return [value.array for value in _run(jaxpr, inputs, Demand())]


def _kinds(eqns: Sequence[JaxprEqn]) -> set[str]:
    return {kind_of(inner) for eqn in eqns for inner in with_nested(eqn)}


def _upstream(jaxpr: Jaxpr, kinds: Collection[str], outputs: bool) -> set[Any]:
    """Return the variables that flow into an operation of these `kinds`, or into the `outputs`."""
    found: set[Any] = {v for v in jaxpr.outvars if isinstance(v, Var)} if outputs else set()
    for eqn in reversed(jaxpr.eqns):
        sources: Sequence[Any] = ()
        if not found.isdisjoint(eqn.outvars):
            sources = eqn.invars
        elif not _kinds([eqn]).isdisjoint(kinds):
            sources = eqn.invars[1:] if kind_of(eqn) == "div" else eqn.invars
        found.update(v for v in sources if isinstance(v, Var))
    return found


def _run(jaxpr: Jaxpr, inputs: Sequence[Value], demand: Demand) -> list[Value]:
    """Evaluate a jaxpr, given the demand on its outputs."""
    watched = _upstream(jaxpr, SINGULAR, demand.watched)
    discardable = _upstream(jaxpr, _DISCARDING, demand.discardable)

    def apply(eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
        kind, results = kind_of(eqn), eqn.outvars
        own = Demand(not watched.isdisjoint(results), not discardable.isdisjoint(results))
        if kind == "jit":
            return _call(eqn.params["jaxpr"], operands, own)
        if rebuild := rebuilder(kind, eqn):
            # A loop feeds its outputs back in, and under `vmap` a branch becomes a `where`.
            return rebuild(eqn, operands, partial(_call, demand=Demand(True, True)))
        return _apply(eqn, partial(evaluate, jaxpr, eqn), operands, own)

    return interpret(jaxpr, inputs, Value, apply)


def _call(closed: Any, operands: Sequence[Value], demand: Demand) -> list[Value]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    return _run(jaxpr, [*map(Value, consts), *operands], demand)


def _apply(eqn: JaxprEqn, plain: Apply, operands: list[Value], demand: Demand) -> list[Value]:
    """Evaluate one operation, and pass on what is known of its operands."""
    kind, arrays = kind_of(eqn), [operand.array for operand in operands]
    is_data = all(operand.is_data for operand in operands)
    holds_data = kind in _PRODUCTS and not is_data
    active = [False if holds_data and v.is_data else v.active for v in operands]
    moves = either(*singular_operands(kind, active))
    decays = kind in ("erfc", "exp", "exp2", "logistic") or any(v.decays for v in operands)
    decays |= kind == "pow" and operands[0].is_data

    operation = plain
    if (rule := rule_of(eqn)) and (demand.discardable or kind in SINGULAR | SATURATING):
        function = differentiable(lambda *xs: plain(list(xs))[0], rule)
        operation = lambda xs: [function(moves, *xs)]  # noqa: E731
        arrays = guarded(kind, plain, operands, moves, demand.discardable)

    activities: list[Mask] = [not is_data] * len(eqn.outvars)
    if kind == "custom_jvp_call" and _kinds([eqn]) <= FOLLOWED | _CALLS:
        results, activities = _custom(eqn, plain, operands, demand)
    else:
        results = operation(arrays)
        if demand.watched:
            activities = propagate(kind, plain, arrays, active, results, decays)

    radical = None
    if len(results) == 1 and not is_data:
        forms = [operand.radical for operand in operands]
        results[0], radical = radicals.follow(eqn, operation, arrays, forms, moves, results[0])

    def value(result: Any, activity: Mask) -> Value:
        marks = marks_of(kind, operands, moves, result) if demand.discardable else (False, False)
        return Value(result, activity, *marks, decays, is_data, radical)

    return list(map(value, results, activities))


def _custom(
    eqn: Any, plain: Apply, operands: list[Value], demand: Demand
) -> tuple[list[Any], list[Mask]]:
    """Evaluate a function with a rule of its own, and find its activity from its body."""
    arrays, kinds = [operand.array for operand in operands], _kinds([eqn])
    is_elementwise = len(eqn.outvars) == 1 and kinds <= ELEMENTWISE | _CALLS | {"broadcast_in_dim"}
    # Such as `xlogy`, which makes the logarithm of a density minus infinity at 0.
    is_logarithm = is_elementwise and kinds & {"log", "log1p"} and not kinds & STEEP
    if not (demand.watched or (is_logarithm and demand.discardable)):
        return plain(arrays), [True] * len(eqn.outvars)

    copies = [v._replace(array=lax.stop_gradient(v.array), radical=None) for v in operands]
    body = _call(body_of(eqn), copies, Demand(watched=True))
    activities = [value.active for value in body]
    if not (is_logarithm and demand.discardable):
        return plain(arrays), activities
    held = jnp.isinf(body[0].array) & jnp.logical_not(activities[0])
    (regular,) = plain(
        [jnp.where(held, jnp.ones_like(a), a) if jnp.shape(a) == held.shape else a for a in arrays]
    )
    return [jnp.where(held, body[0].array, regular)], activities
