"""MINRES, for symmetric operators that need not be definite (Paige and Saunders, 1975)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.linearized import checked
from jaxopt_lite.linalg.norms import norm, safe_divide, stable_norm
from jaxopt_lite.linalg.probing import row_norms
from jaxopt_lite.tracing.control import fori_loop, while_loop
from jaxopt_lite.tracing.manual_axes import varying

_EQUILIBRATION_PASSES = 6
_MAX_ITERATIONS = 50_000


class _State(NamedTuple):
    x: Array
    basis: tuple[Array, Array]  # the last two Lanczos vectors
    directions: tuple[Array, Array]
    coupling: Array  # the off-diagonal entry between those vectors
    cosines: tuple[Array, Array]  # of the last two Givens rotations
    sines: tuple[Array, Array]
    residual: Array  # its norm, with a sign, as a fraction of the first
    steps: Array


def minres(operator: Operator, rhs: Array, rtol: ArrayLike, maxiter: int) -> Array:
    """Solve `operator(x) = rhs` from zero, until the residual has shrunk by `rtol`."""
    size = stable_norm(rhs)
    zeros, zero, one = jnp.zeros_like(rhs), jnp.zeros_like(size), jnp.ones_like(size)

    def step(state: _State) -> _State:
        (older, vector), (c0, c1), (s0, s1) = state.basis, state.cosines, state.sines
        image = operator(vector) - state.coupling * older
        diagonal = vector @ image
        image -= diagonal * vector
        coupling = norm(image)
        # The earlier rotations act on the new column, and a new one removes its last entry.
        far, near = s0 * state.coupling, c1 * c0 * state.coupling + s1 * diagonal
        pivot = c1 * diagonal - s1 * c0 * state.coupling
        length = jnp.hypot(pivot, coupling)
        cosine, sine = safe_divide(pivot, length), safe_divide(coupling, length)
        direction = vector - near * state.directions[1] - far * state.directions[0]
        direction = safe_divide(direction, length)
        return _State(
            state.x + cosine * state.residual * direction,
            (vector, safe_divide(image, coupling)),
            (state.directions[1], direction),
            coupling,
            (c1, cosine),
            (s1, sine),
            -sine * state.residual,
            state.steps + 1,
        )

    def is_running(state: _State) -> Array:
        return (jnp.abs(state.residual) > rtol) & (state.steps < maxiter)

    basis, count = (zeros, safe_divide(rhs, size)), jnp.zeros((), jnp.int32)
    first = _State(zeros, basis, (zeros, zeros), zero, (one, one), (zero, zero), one, count)
    return size * while_loop(is_running, step, first).x


def solve_indefinite(conditions: Operator, point: Array, rhs: Array) -> Array:
    """Solve with the symmetric Jacobian of `conditions`, unformed. NaN if MINRES fails."""

    def solve(operator: Operator, b: Array) -> Array:
        def balance(_: Array, scale: Array) -> Array:
            return safe_divide(scale, jnp.sqrt(scale * row_norms(operator, scale)), scale)

        scale = fori_loop(0, _EQUILIBRATION_PASSES, balance, jnp.ones(b.shape, b.dtype))

        def scaled(v: Array) -> Array:
            return scale * operator(scale * v)

        limit = min(10 * b.size + 50, _MAX_ITERATIONS)
        x = minres(scaled, scale * b, jnp.finfo(b.dtype).eps ** 0.8, limit)
        return scale * checked(scaled, x, scale * b)

    product = jax.linearize(conditions, point)[1]
    return lax.custom_linear_solve(product, varying(rhs), solve, symmetric=True)
