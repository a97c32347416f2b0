"""How a solve ended."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(IntEnum):
    """Why a solve ended. `result.status` holds these values as an integer array."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    NONFINITE = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    INVALID_INPUT = 6
    SKIPPED = 7


RUNNING = -1
"""The status of a solve in flight. No result carries it, so it is no member of `Status`."""

MESSAGES = {
    Status.CONVERGED: "The stopping test holds at the returned point.",
    Status.MAX_ITERATIONS: "The iteration limit was reached: raise `maxiter` or start closer.",
    Status.STALLED: "No step makes progress, yet the point is not optimal to the tolerance: "
    "try another start, a looser `tol`, or float64.",
    Status.NONFINITE: "The start, or the function or its derivative there, is NaN or infinite: "
    "check the start and the data. One solve, outside `jit` and `vmap`, names the place.",
    Status.INFEASIBLE: "No point that meets the constraints was found.",
    Status.UNBOUNDED: "The objective falls without limit.",
    Status.INVALID_INPUT: "The data are invalid, or a bracket holds no change of sign. Outside "
    "`jit` and `vmap`, invalid data get an error that names the argument.",
    Status.SKIPPED: "The problem was not solved, since `where` of `solve_batch` is false for it.",
}


def first_status(*cases: tuple[ArrayLike, ArrayLike]) -> Array:
    """Return the status of the first `(condition, status)` that holds, or else `RUNNING`."""
    status = jnp.asarray(RUNNING, jnp.int32)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status


def has_solution(status: Array) -> Array:
    """Say whether a solve ended at a point that is worth differentiating."""
    return status <= Status.STALLED.value
