"""Conjugate gradients on a quadratic model, cut short at a radius or at negative curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt
from jaxopt_lite.steps.trust_region import to_boundary
from jaxopt_lite.tracing.control import bounded_loop

# Rounding makes an ill-conditioned system take several times its size in iterations.
_SWEEPS, _MAX_ITERATIONS = 4, 500


class _State(NamedTuple):
    step: Array
    residual: Array
    direction: Array  # of length 1 in the preconditioner's norm, so that no product overflows
    energy: Array  # residual' precondition(residual), for the gradient scaled to size 1
    stretch: Array  # the length of the textbook's direction
    along: Array  # step' M direction
    square: Array  # step' M step
    done: Array


def truncated_cg(
    product: Operator,
    gradient: Array,
    radius: Array | None,
    rtol: Array,
    precondition: Operator = lambda v: v,
    reversible: bool = False,
) -> tuple[Array, Array]:
    """Reduce `g's + s'Hs / 2` from zero, until the residual has shrunk by `rtol`.

    `precondition` applies the inverse of a definite matrix `M`, in whose norm the step is limited
    and its length returned. With a `radius`, a step that would leave it, or meets negative
    curvature, ends on the boundary (Steihaug, SIAM J. Numer. Anal. 20, 1983). With `None`,
    negative curvature returns the step so far, which may be zero.
    """
    size = lax.stop_gradient(jnp.max(jnp.abs(gradient)))
    size = jnp.where(size == 0, 1, size)
    residual = gradient / size
    steepest = -precondition(residual)
    energy, zero = -residual @ steepest, jnp.zeros((), gradient.dtype)
    stretch = safe_sqrt(energy)
    direction = safe_divide(steepest, stretch)
    first = _State(0 * residual, residual, direction, energy, stretch, zero, zero, ~(energy > 0))

    def iterate(state: _State) -> _State:
        image = product(state.direction) / size
        curvature = state.direction @ image
        curved = curvature > 0
        length = safe_divide(state.energy, state.stretch) / jnp.where(curved, curvature, 1)
        room = zero if radius is None else to_boundary(state.along, radius**2 - state.square)
        ends = ~curved if radius is None else ~curved | (length >= room)
        length = jnp.where(ends, room, length)

        residual = state.residual + length * image
        steepest = -precondition(residual)
        energy = -residual @ steepest
        carried = safe_divide(energy, state.energy) * state.stretch
        stretch = safe_sqrt(energy + carried**2)
        return _State(
            step=state.step + length * state.direction,
            residual=residual,
            direction=safe_divide(steepest + carried * state.direction, stretch),
            energy=energy,
            stretch=stretch,
            along=safe_divide(carried * (state.along + length), stretch),
            square=state.square + length * (2 * state.along + length),
            done=ends | ~(energy > rtol**2 * first.energy),
        )

    limit = min(_SWEEPS * len(gradient), _MAX_ITERATIONS)
    last = bounded_loop(lambda state: ~state.done, iterate, first, limit, reversible)
    return last.step, safe_sqrt(last.square)
