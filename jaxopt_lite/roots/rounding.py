"""How small a residual can be asked to be.

A residual is a difference of terms, and their size is the only scale that it has: not its value
at the start, which may be huge, nor 1. The terms are inside the user's function, so that is run
again with the variables and the operands of every sum disturbed by a small relative amount, as
in the stochastic arithmetic of Vignes (Math. Comput. Simulation 35, 1993).
"""

import math
from functools import cache, partial
from itertools import cycle
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.roots.problem import Equations
from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.rewrite import Apply, replay
from jaxopt_lite.tracing.safe.evaluation import call_safely

# Disturbances may cancel within one run by chance, but hardly within all of these.
_RUNS = 6

# Sums take turns among this many patterns, which keeps the compiled program small.
_PATTERNS = 5

# The operations in which terms can cancel.
_SUMS = frozenset({"add", "sub", "add_any", "reduce_sum", "cumsum", "dot_general"})

# To hold a root, a disturbance must change a residual by more than its size. One that takes it
# off a pole changes it by nearly that much, hence the margin.
_MARGIN = 2


def tolerated(problem: Equations, x: Array, share: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the residuals at `x`, and how large each may be for disturbances of `share`.

    The variables move by that share of `sizes`. A change counts only as far as the slope bears
    it out, so that a jump across zero is no root.
    """

    def run(index: Array) -> tuple[Array, Array]:
        def disturbed(amount: Array) -> Array:
            turns = cycle(range(_PATTERNS))

            @cache
            def factors(shape: tuple[int, ...]) -> list[Array]:
                return list(1 + amount * scatter((_PATTERNS, *shape), index, 1, x.dtype))

            def rule(name: str, operands: list[Any], apply: Apply) -> list[Any]:
                # Terms that cancel are of one size, so one operand stands for both.
                kind = jax.typeof(operands[0]) if name in _SUMS else None
                if kind is None or not jnp.issubdtype(kind.dtype, jnp.floating):
                    return apply(operands)
                factor = factors(kind.shape)[next(turns)].astype(kind.dtype)
                return apply([operands[0] * factor, *operands[1:]])

            moved = problem.project(x + amount * sizes * scatter(x.shape, index, 0, x.dtype))
            inputs = [*problem.function.consts, *jax.tree.leaves(problem.unravel(moved))]
            return ravel(replay(problem.function.code.jaxpr, inputs, rule), x.dtype)

        amount = varying(jnp.where(index == 0, 0, share))
        if problem.function.code.forward:
            return jax.jvp(partial(call_safely, disturbed), (amount,), (amount,))
        return disturbed(amount), jnp.full_like(x, jnp.inf)

    values, slopes = jax.vmap(run)(varying(jnp.arange(_RUNS + 1, dtype=jnp.uint32)))
    changes = jnp.minimum(jnp.abs(values[1:] - values[:1]), jnp.abs(slopes[1:]))
    # Of two opposite disturbances, one leads away from a pole.
    changes = jnp.fmin(changes[::2], changes[1::2])
    allowed = jnp.max(jnp.where(jnp.isfinite(changes), changes, 0), axis=0) / _MARGIN
    return problem.residuals(x, values[0]), allowed


def scatter(shape: tuple[int, ...], run: Any, place: int, dtype: Any) -> Array:
    """Return numbers of size 1/2 to 1 that look random. Runs come in opposite pairs."""
    position = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = position + jnp.uint32(place * 7919 % 2**32) + (run + 1) // 2 * jnp.uint32(104_729)
    for _ in range(2):  # Knuth's multiplicative hash, folded so that high bits reach low ones
        bits = bits * jnp.uint32(2_654_435_761)
        bits = bits ^ (bits >> 15)
    size = 0.5 + (bits >> 16).astype(dtype) / 2**17
    return jnp.where((bits + run) % 2 == 0, size, -size)
