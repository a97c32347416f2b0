"""Conjugate gradients for a symmetric operator."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import while_loop

Operator = Callable[[Array], Array]


class _State(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    energy: Array  # residual' M residual, for the preconditioner M
    steps: Array


def conjugate_gradients(
    operator: Operator,
    rhs: Array,
    rtol: ArrayLike,
    maxiter: int,
    precondition: Operator = lambda v: v,
    curvature: Operator | None = None,
) -> Array:
    """Solve `operator(x) = rhs` from zero, until the residual has shrunk by `rtol`.

    The residual is measured in the preconditioner's norm. The last iterate is returned whether
    or not it met the tolerance: a caller that needs to know computes the residual.
    `curvature(v)` is `v @ operator(v)`, for a caller that can compute it more accurately.
    """
    size = jnp.max(jnp.abs(rhs))  # squares of the raw entries could leave the dtype's range
    rhs = safe_divide(rhs, size)
    direction = precondition(rhs)
    first = _State(jnp.zeros_like(rhs), rhs, direction, rhs @ direction, jnp.zeros((), jnp.int32))

    def is_running(state: _State) -> Array:
        return (state.energy > rtol**2 * first.energy) & (state.steps < maxiter)

    def step(state: _State) -> _State:
        image = operator(state.direction)
        p_A_p = state.direction @ image if curvature is None else curvature(state.direction)
        length = safe_divide(state.energy, p_A_p)
        residual = state.residual - length * image
        preconditioned = precondition(residual)
        energy = jnp.where(length == 0, 0, residual @ preconditioned)  # a breakdown ends the loop
        direction = preconditioned + energy / state.energy * state.direction
        return _State(
            state.x + length * state.direction, residual, direction, energy, state.steps + 1
        )

    return size * while_loop(is_running, step, first).x
