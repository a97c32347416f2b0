"""Loops, branches and checkpoints, built anew so that a `Value`'s masks pass through them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.safe.value import Value

Call = Callable[[Any, Sequence[Value]], list[Value]]
"""Evaluates a nested jaxpr."""


def rebuilder(kind: str, eqn: Any) -> Callable[[Any, list[Value], Call], list[Value]] | None:
    """Return what evaluates an equation of control flow, if it can be built anew."""
    by_platform = eqn.params.get("branches_platforms")
    # `vmap` makes such a loop, which `lax.while_loop` does not accept.
    by_entry = kind == "while" and eqn.params["cond_jaxpr"].out_avals[0].shape
    builders = {"scan": _scan, "while": _while, "cond": _cond, "remat2": _checkpoint}
    return None if by_platform or by_entry else builders.get(kind)


def _pack(values: Sequence[Value]) -> list[Any]:
    def full(value: Value, mask: Any) -> Any:
        return varying(jnp.broadcast_to(mask, jnp.shape(value.array)))

    return [(v.array, full(v, v.active), full(v, v.singular)) for v in values]


def _unpack(packed: Sequence[Any]) -> list[Value]:
    return [Value(array, active, singular, is_data=False) for array, active, singular in packed]


def _scan(eqn: Any, operands: list[Value], call: Call) -> list[Value]:
    body, options = eqn.params["jaxpr"], {k: eqn.params[k] for k in ("length", "reverse", "unroll")}
    # The parameters that give these counts differ between versions of JAX.
    carried = sum(a.ndim == v.aval.ndim for a, v in zip(body.out_avals, eqn.outvars, strict=True))
    whole = sum(a.ndim == v.aval.ndim for a, v in zip(body.in_avals, eqn.invars, strict=True))
    consts = operands[: whole - carried]

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = _pack(call(body, [*consts, *_unpack([*carry, *rows])]))
        return outputs[:carried], outputs[carried:]

    inputs = _pack(operands[len(consts) :])
    last, stacked = lax.scan(step, inputs[:carried], inputs[carried:], **options)
    return _unpack([*last, *stacked])


def _while(eqn: Any, operands: list[Value], call: Call) -> list[Value]:
    params = eqn.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: list[Any]) -> Any:
        test, inputs = params["cond_jaxpr"], [*operands[:first], *_unpack(carry)]
        return jax.core.eval_jaxpr(test.jaxpr, test.consts, *(v.array for v in inputs))[0]

    def step(carry: list[Any]) -> list[Any]:
        return _pack(call(params["body_jaxpr"], [*operands[first:second], *_unpack(carry)]))

    return _unpack(lax.while_loop(goes_on, step, _pack(operands[second:])))


def _cond(eqn: Any, operands: list[Value], call: Call) -> list[Value]:
    def branch(closed: Any) -> list[Any]:
        return _pack(call(closed, operands[1:]))

    index = operands[0]
    outputs = _unpack(lax.switch(index.array, [partial(branch, b) for b in eqn.params["branches"]]))
    return [value._replace(active=value.active | index.active) for value in outputs]


def _checkpoint(eqn: Any, operands: list[Value], call: Call) -> list[Value]:
    def body(arrays: list[Any]) -> list[Any]:
        inputs = [v._replace(array=a, radical=None) for v, a in zip(operands, arrays, strict=True)]
        return _pack(call(eqn.params["jaxpr"], inputs))

    options = {"policy": eqn.params["policy"], "prevent_cse": bool(eqn.params["prevent_cse"])}
    return _unpack(jax.checkpoint(body, **options)([operand.array for operand in operands]))
