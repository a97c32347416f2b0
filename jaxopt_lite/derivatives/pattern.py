"""Which entries of a Jacobian can be other than zero."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var

from jaxopt_lite.core.program import is_inexact

# Detection works on this many numbers at a time.
_CHUNK = 2**22


def detect(linear: Callable[[Array], Array], like: Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the outputs and the inputs of a linear map that are connected, pair by pair.

    A NaN is sent through each input. Unlike a number it survives a factor that happens to be
    zero, and a cancellation.
    """
    closed = jax.make_jaxpr(linear)(like)

    @jax.jit
    @jax.vmap
    def reached(index: Array) -> Array:
        seed = jnp.where(jnp.arange(like.size) == index, jnp.nan, jnp.zeros_like(like))
        return jnp.isnan(_through_all_cases(closed.jaxpr, [*closed.consts, seed])[0])

    size = like.size
    width = min(size, max(1, _CHUNK // max(size, closed.out_avals[0].size)))
    inputs, outputs = [], []
    for start in range(0, size, width):
        local, found = np.nonzero(
            np.asarray(reached(np.arange(start, start + width)))[: size - start]
        )
        inputs.append(start + local)
        outputs.append(found)
    return np.concatenate(outputs), np.concatenate(inputs)


def given(pattern: Any, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of a user's pattern: a dense or a SciPy sparse matrix."""
    matrix = pattern.tocoo() if hasattr(pattern, "tocoo") else np.asarray(pattern)
    if matrix.shape != shape:
        raise ValueError(
            f"`pattern` has shape {matrix.shape} where the derivative has {shape}: give a row "
            "for each value and a column for each variable."
        )
    rows, columns = np.nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.coords
    return rows, columns


def _through_all_cases(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr with each `where` as the sum of its cases: another point may flip it."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if eqn.primitive.name == "select_n" and is_inexact(operands[1]):
            outputs = [sum(operands[1:])]
        elif eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"]
            outputs = _through_all_cases(inner.jaxpr, [*inner.consts, *operands])
        else:
            slots = [Var(atom.aval) for atom in eqn.invars]
            alone = [eqn.replace(invars=slots)]
            single = jaxpr.replace(constvars=[], invars=slots, outvars=eqn.outvars, eqns=alone)
            outputs = jax.core.eval_jaxpr(single, [], *operands)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))
