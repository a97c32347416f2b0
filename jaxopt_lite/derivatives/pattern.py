"""Which entries of a Jacobian can be other than zero."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.tracing.rewrite import replay_all_cases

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
        return jnp.isnan(replay_all_cases(closed, seed)[0])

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
