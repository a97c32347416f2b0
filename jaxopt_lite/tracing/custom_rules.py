"""A key that is equal for two jaxprs only if their custom derivative rules do the same.

A rule is a Python closure, which shows only when it is traced. It may call further functions with
rules, and those show one order later. Each call is traced on its own, so the cost does not grow
with the rest of the function.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxopt_lite.tracing.context import is_transforming
from jaxopt_lite.tracing.fingerprint import closed_fingerprint
from jaxopt_lite.tracing.manual_axes import manual_axes
from jaxopt_lite.tracing.primitives import CUSTOM_RULES, holds_floats, name_of
from jaxopt_lite.tracing.rewrite import evaluate

# A method takes up to two derivatives of the function, and the Hessian of its steps two more.
_SOLVE_ORDER, _DIFFERENTIATED_ORDER = 2, 4


class _Rules(NamedTuple):
    key: Hashable
    complete: bool = True


# JAX keeps the derivatives of a jitted function. Of a loop or a branch it keeps the jaxpr, but
# calls a reverse rule anew.
_jitted: WeakKeyDictionary[Jaxpr, dict[int, _Rules]] = WeakKeyDictionary()


def describe_rules(jaxpr: Jaxpr, variables: int) -> Hashable:
    """Describe the rules that a solve can use, if the last so many inputs are its variables."""
    order = _DIFFERENTIATED_ORDER if is_transforming() else _SOLVE_ORDER
    rules = _of_jaxpr(jaxpr, order)
    if rules.complete:
        return rules.key
    inputs = [*jaxpr.constvars, *jaxpr.invars]

    def run(*values: Any) -> list[Any]:
        split = len(jaxpr.constvars)
        return jax.core.eval_jaxpr(jaxpr, values[:split], *values[split:])

    floats = _floats(inputs)
    own = [i for i in floats if i >= len(inputs) - variables]
    groups = [*([i] for i in floats if i not in own and is_transforming()), own]
    return rules.key, _of_groups(partial(_reverse, run, inputs, jaxpr.outvars), groups, order).key


def _of_jaxpr(jaxpr: Jaxpr, order: int) -> _Rules:
    found = []
    for eqn in jaxpr.eqns if order else ():
        if name_of(eqn) in CUSTOM_RULES:  # its body is never differentiated
            found.append(_of_call(jaxpr, eqn, order))
            continue
        for inner in jaxprs_in_params(eqn.params):
            known = _jitted.setdefault(inner, {}) if name_of(eqn) == "jit" else {}
            if order not in known:
                known[order] = _of_jaxpr(inner, order)
            found.append(known[order])
    return _joined(found)


def _of_call(jaxpr: Jaxpr, eqn: JaxprEqn, order: int) -> _Rules:
    is_forward = name_of(eqn) == "custom_jvp_call"
    if not is_forward and eqn.params.get("symbolic_zeros"):
        # JAX keeps the residuals' structure of such a call's latest trace only, so a trace in
        # other operands than the function moves would break it. It is traced with the function.
        return _Rules((), complete=False)

    def run(*operands: Any) -> list[Any]:
        return evaluate(jaxpr, eqn, operands)

    differentiate = partial(_forward if is_forward else _reverse, run, eqn.invars, eqn.outvars)
    groups = [[i] for i in _floats(eqn.invars) if i >= eqn.params.get("num_consts", 0)]
    outer_axes = set(manual_axes())
    with eqn.ctx.manager:
        # Out of the function's own `shard_map`, a sound rule may fail too: slow, but never stale.
        refusal = None if set(manual_axes()) <= outer_axes else object()
        return _of_groups(differentiate, groups, order, refusal)


def _of_groups(
    differentiate: Callable[[list[int]], Any],
    groups: list[list[int]],
    order: int,
    refusal: Hashable = None,
) -> _Rules:
    """Describe a derivative in all groups of inputs at once or, if a rule refuses that, in each."""
    try:
        derivative = differentiate([i for group in groups for i in group])
    except Exception:  # a user's rule may refuse with any error, which shows where it is used
        if len(groups) <= 1:
            return _Rules(refusal)
        return _joined([_of_groups(differentiate, [group], order, refusal) for group in groups])
    higher = _of_jaxpr(derivative.jaxpr, order - 1)
    return higher._replace(key=(closed_fingerprint(derivative), higher.key))


def _joined(parts: list[_Rules]) -> _Rules:
    return _Rules(tuple(part.key for part in parts), all(part.complete for part in parts))


def _forward(run: Callable[..., Any], inputs: Any, outputs: Any, moving: list[int]) -> Any:
    def derivative(values: list[Any], tangents: list[Any]) -> Any:
        function = partial(_in_moving, run, values, moving, outputs)
        return jax.jvp(function, ([values[i] for i in moving],), (tangents,))

    return jax.make_jaxpr(derivative)([a.aval for a in inputs], [inputs[i].aval for i in moving])


def _reverse(run: Callable[..., Any], inputs: Any, outputs: Any, moving: list[int]) -> Any:
    def derivative(values: list[Any], cotangents: list[Any]) -> Any:
        function = partial(_in_moving, run, values, moving, outputs)
        results, pull_back = jax.vjp(function, [values[i] for i in moving])
        return results, pull_back(cotangents)

    results = [outputs[i].aval for i in _floats(outputs)]
    return jax.make_jaxpr(derivative)([a.aval for a in inputs], results)


def _in_moving(
    run: Callable[..., Any], values: list[Any], moving: list[int], outputs: Any, moved: list[Any]
) -> list[Any]:
    """Return the float results of `run`, as a function of the `moving` ones among its `values`."""
    changed = dict(zip(moving, moved, strict=True))
    results = run(*(changed.get(i, value) for i, value in enumerate(values)))
    return [results[i] for i in _floats(outputs)]


def _floats(atoms: Sequence[Any]) -> list[int]:
    return [i for i, atom in enumerate(atoms) if holds_floats(atom)]
