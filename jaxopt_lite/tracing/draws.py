"""Random draws that are the same in a batch as alone.

`vmap` promises that for threefry keys only. Over `rbg` keys it draws for all lanes from the first
lane's key, which in a pool changes from step to step. Such a draw is made one lane at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from jaxopt_lite.tracing.primitives import CUSTOM_RULES, body_of, name_of, with_nested
from jaxopt_lite.tracing.rewrite import evaluate

_THREEFRY = "key<fry>"


def draw_by_lane(jaxpr: Jaxpr) -> Jaxpr:
    """Rewrite the draws that `vmap` would change, wherever they are nested."""
    eqns = [_rewrite(jaxpr, eqn) if _may_draw(eqn) else eqn for eqn in jaxpr.eqns]
    return jaxpr if eqns == jaxpr.eqns else jaxpr.replace(eqns=eqns)


def run_by_lane(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)`, with its draws rewritten by `draw_by_lane`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    outputs = jaxpr_as_fun(_nested(closed))(*jax.tree.leaves(args))
    return jax.tree.structure(shapes).unflatten(outputs)


def _may_draw(eqn: JaxprEqn) -> bool:
    def is_other_key(atom: Any) -> bool:
        dtype = getattr(atom.aval, "dtype", bool)
        return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and str(dtype) != _THREEFRY

    return any(
        name_of(inner) == "rng_bit_generator" or any(map(is_other_key, inner.invars))
        for inner in with_nested(eqn)
    )


def _rewrite(jaxpr: Jaxpr, eqn: JaxprEqn) -> JaxprEqn:
    def original(*operands: Any) -> list[Any]:
        return evaluate(jaxpr, eqn, operands)

    name = name_of(eqn)
    if name in CUSTOM_RULES:
        function = jaxpr_as_fun(_nested(body_of(eqn)))
    elif any(jaxprs_in_params(eqn.params)):
        return eqn.replace(params={key: _nested(value) for key, value in eqn.params.items()})
    elif name.startswith(("random_", "rng_")):
        function = sequential_vmap(original)
    else:  # it only moves keys about
        return eqn
    with_rule = _with_vjp if name == "custom_vjp_call" else _with_jvp
    with eqn.ctx.manager:
        traced = jax.make_jaxpr(jax.jit(with_rule(function, original)))
        (call,) = traced(*(atom.aval for atom in eqn.invars)).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)


def _nested(value: Any) -> Any:
    """Rewrite a parameter of a loop, a branch or a call."""
    if isinstance(value, Jaxpr):
        return draw_by_lane(value)
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=draw_by_lane(value.jaxpr))
    if isinstance(value, tuple) and any(jaxprs_in_params({"": value})):
        return getattr(value, "_make", tuple)(map(_nested, value))
    return value


def _with_jvp(function: Callable[..., Any], original: Callable[..., Any]) -> Callable[..., Any]:
    """Give `function` the derivative of `original`, whose rule may draw again."""
    wrapped = jax.custom_jvp(lambda *operands: function(*operands))
    wrapped.defjvp(lambda *both: run_by_lane(lambda *b: jax.jvp(original, *b), *both))
    return wrapped


def _with_vjp(function: Callable[..., Any], original: Callable[..., Any]) -> Callable[..., Any]:
    """As `_with_jvp`, for a rule in reverse mode."""

    def forward(*operands: Any) -> Any:
        return run_by_lane(lambda *a: jax.vjp(original, *a)[0], *operands), operands

    def backward(operands: Any, cotangents: Any) -> Any:
        return run_by_lane(lambda a, c: jax.vjp(original, *a)[1](c), operands, cotangents)

    wrapped = jax.custom_vjp(lambda *operands: function(*operands))
    wrapped.defvjp(forward, backward)
    return wrapped
