"""A running error bound: by how much rounding can change what a user's function returns.

A value near zero is a difference of terms, and only the program shows their size. So each value
carries a first-order bound along with it: an operation `z = op(a, b)` has the error
`|dz/da| e_a + |dz/db| e_b + u |z|`, with the unit roundoff `u` (Higham, Accuracy and Stability of
Numerical Algorithms, 2002, section 3.3). A jump has no slope, and so excuses nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn

from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.primitives import MOVES, equations, is_plain, name_of, names, nested
from jaxopt_lite.tracing.program import Program, is_inexact
from jaxopt_lite.tracing.rewrite import evaluate, inlined, interpret

_EXACT = MOVES | names("abs convert_element_type imag max min neg real sign")
# Terms may cancel within these, and they are linear in each operand.
_SUMS = names("conv_general_dilated cumsum dot_general reduce_sum")


class _Value(NamedTuple):
    """A value and a bound on its error; `None` if it does not depend on the variables."""

    value: Any
    error: Any = None


def rounding_error(program: Program, argument: Any, error: Any) -> Any:
    """Bound the error of each value of `program(argument)`, given that of each variable.

    Loops and library calls are not opened: the bound passes through them along one direction.
    """
    leaves, treedef = jax.tree.flatten(argument)
    pairs = zip(leaves, treedef.flatten_up_to(error), strict=True)
    inputs = [*map(_Value, program.consts), *(_Value(*pair) for pair in pairs)]
    outputs = _propagate(program.code.jaxpr, inputs, program.code.forward)
    return program.code.out_tree.unflatten(
        jnp.zeros_like(value) if bound is None else bound.astype(value.dtype)
        for value, bound in outputs
    )


def absorbed_terms(program: Program, argument: Any) -> Any:
    """Return, to first order, what `program(argument)` has lost in sums `a + b` that gave `a`.

    Loops and library calls are not opened. Without forward mode the answer is zero.
    """

    def run(jaxpr: Jaxpr, inputs: Sequence[Any], t: Array) -> list[Any]:
        def apply(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
            operands, name = varying(operands), name_of(eqn)
            if name == "pvary" or not eqn.outvars:
                return operands[: len(eqn.outvars)]
            if name == "jit":
                return run(inlined(eqn).jaxpr, [*inlined(eqn).consts, *operands], t)
            results = evaluate(jaxpr, eqn, operands)
            if name not in ("add", "sub") or not is_inexact(results[0]):
                return results
            (a, b), z = operands, results[0]
            b = b if name == "add" else -b
            lost = jnp.where(z == a, b, jnp.where(z == b, a, 0))
            return [z + t.astype(z.dtype) * jax.lax.stop_gradient(lost)]

        return interpret(jaxpr, inputs, lambda literal: literal, apply)

    inputs, zero = [*program.consts, *jax.tree.leaves(argument)], varying(jnp.zeros((), "float32"))
    lost = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(program.output)]
    if program.code.forward and all(map(is_inexact, lost)):
        lost = jax.jvp(lambda t: run(program.code.jaxpr, inputs, t), (zero,), (zero + 1,))[1]
    return program.code.out_tree.unflatten(jnp.where(jnp.isfinite(a), a, 0) for a in lost)


def _propagate(jaxpr: Jaxpr, inputs: Sequence[_Value], forward: bool) -> list[_Value]:
    def apply(eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        operands, name, body = varying(operands), name_of(eqn), inlined(eqn)
        values = [operand.value for operand in operands]
        if name == "pvary":
            return operands
        if not eqn.outvars:  # a print, which the function itself has made already
            return []
        if all(operand.error is None for operand in operands):
            return list(map(_Value, evaluate(jaxpr, eqn, values)))
        if body is not None and (name == "jit" or all(map(is_plain, equations(body.jaxpr)))):
            return _propagate(body.jaxpr, [*map(_Value, body.consts), *operands], forward)

        def operation(values: Sequence[Any]) -> list[Any]:
            return evaluate(jaxpr, eqn, values)

        results = operation(values)
        if not is_inexact(results[0]) and len(results) == 1:
            return [_Value(results[0])]
        if name in _SUMS:
            return [_Value(results[0], _sum_error(operation, operands))]
        is_opaque = bool(nested(eqn)) or not is_plain(eqn)
        groups = [[k] for k, operand in enumerate(operands) if operand.error is not None]
        if is_opaque or name in MOVES:
            groups = [[k for (k,) in groups]]
        if is_opaque and not forward:
            groups = []
        changes = [_change(operation, operands, group, is_opaque) for group in groups]
        return [
            _Value(result, _total(result, [change[k] for change in changes], name in _EXACT))
            for k, result in enumerate(results)
        ]

    return interpret(jaxpr, inputs, _Value, apply)


def _sum_error(operation: Any, operands: list[_Value]) -> Array:
    """Return `|a| e_b + e_a |b| + u |a| |b|` for a product, or `sum(e + u |a|)` for a sum."""
    sizes = [jnp.abs(value).astype(value.dtype) for value, _ in operands]
    terms: list[Array] = []
    for k, (value, error) in enumerate(operands):
        if error is not None:  # the first such product takes the rounding along
            error = (error + (0 if terms else _roundoff(value)) * sizes[k]).astype(value.dtype)
            terms += operation([*sizes[:k], error, *sizes[k + 1 :]])
    return jnp.abs(sum(terms))


def _change(operation: Any, operands: list[_Value], group: list[int], mixed: bool) -> list[Any]:
    """Return the derivative along the errors of some operands, with `mixed` signs if asked."""

    def of_group(*moved: Any) -> list[Any]:
        given = dict(zip(group, moved, strict=True))
        return operation([given.get(k, operand.value) for k, operand in enumerate(operands)])

    def direction(value: Any, error: Array) -> Array:
        signs = (
            np.random.default_rng(0).choice(np.array([-1, 1], np.int8), error.shape) if mixed else 1
        )
        return (signs * error).astype(value.dtype)

    primals = [operands[k].value for k in group]
    return jax.jvp(of_group, primals, [direction(*operands[k]) for k in group])[1]


def _total(result: Any, changes: list[Any], is_exact: bool) -> Array | None:
    if not is_inexact(result):
        return None
    own = jnp.abs(result) * (0 if is_exact else _roundoff(result))
    total = sum(map(jnp.abs, changes), own)
    return jnp.where(jnp.isfinite(total), total, 0)  # an infinite slope bounds nothing


def _roundoff(value: Any) -> float:
    return float(jnp.finfo(value.dtype).eps) / 2
