"""Restarted GMRES for a general operator (Saad and Schultz, SIAM J. Sci. Comput. 7, 1986)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.tracing.control import any_lane, while_loop

# A cycle that leaves more than this fraction of the residual would be repeated by the next.
_STAGNANT = 0.999


class _Arnoldi(NamedTuple):
    basis: Array  # orthonormal rows, and zeros where there are none yet
    triangle: Array  # the operator in that basis after `rotation`, a column to a row
    rotation: Array  # the product of the Givens rotations so far
    columns: Array
    running: Array
    turn: Array  # which all lanes of a batch share, so that they write the same row


class _Restart(NamedTuple):
    x: Array
    residual: Array
    previous: Array  # the residual's norm before the last cycle
    cycles: Array


def gmres(operator: Operator, rhs: Array, rtol: ArrayLike, restart: int, cycles: int) -> Array:
    """Solve `operator(x) = rhs` from zero, until the residual has shrunk by `rtol`.

    It keeps `restart + 1` vectors. The last iterate is returned whether or not it met the
    tolerance: a caller that needs to know computes the residual.
    """
    size = stable_norm(rhs)
    rhs = safe_divide(rhs, size)

    def is_running(state: _Restart) -> Array:
        length = stable_norm(state.residual)
        return (length > rtol) & (length < _STAGNANT * state.previous) & (state.cycles < cycles)

    def cycle(state: _Restart) -> _Restart:
        length = stable_norm(state.residual)
        unit = state.residual / length
        x = state.x + length * _minimize(operator, unit, rtol / length, min(restart, rhs.size))
        return _Restart(x, rhs - operator(x), length, state.cycles + 1)

    first = _Restart(jnp.zeros_like(rhs), rhs, jnp.full_like(size, 2), jnp.zeros((), jnp.int32))
    return size * while_loop(is_running, cycle, first).x


def _minimize(operator: Operator, rhs: Array, rtol: ArrayLike, width: int) -> Array:
    """Minimise the residual over the Krylov space of a unit vector, of dimension up to `width`."""
    eps = jnp.finfo(rhs.dtype).eps

    def extend(state: _Arnoldi) -> _Arnoldi:
        k, basis = state.turn, state.basis
        image = operator(basis[k])
        column, rest = jnp.zeros(width + 1, rhs.dtype), image
        for _ in range(2):  # classical Gram-Schmidt is orthogonal after a second pass
            overlap = basis @ rest
            column, rest = column + overlap, rest - overlap @ basis
        below, rounding = stable_norm(rest), eps * stable_norm(image)
        column = state.rotation @ column
        pivot = jnp.hypot(column[k], below)
        regular = pivot > rounding  # or else the operator is singular on this space
        cos, sin = safe_divide(column[k], pivot), safe_divide(below, pivot)
        top, bottom = state.rotation[k], state.rotation[k + 1]
        rotation = state.rotation.at[k].set(cos * top + sin * bottom)
        rotation = rotation.at[k + 1].set(cos * bottom - sin * top)
        # A lane that has ended goes on with zeros, which spares it a copy of its basis each turn.
        running = state.running & (below > rounding) & (jnp.abs(rotation[k + 1, 0]) > rtol)
        return _Arnoldi(
            basis.at[k + 1].set(jnp.where(running, safe_divide(rest, below), 0)),
            state.triangle.at[k].set(column.at[k].set(pivot)[:width]),
            jnp.where(state.running, rotation, state.rotation),
            state.columns + (state.running & regular),
            running,
            k + 1,
        )

    identity, zero = jnp.eye(width + 1, dtype=rhs.dtype), jnp.zeros((), jnp.int32)
    basis = jnp.zeros((width + 1, rhs.size), rhs.dtype).at[0].set(rhs)
    first = _Arnoldi(basis, identity[1:, 1:], identity, zero, jnp.asarray(rtol) < 1, zero)
    last = while_loop(lambda state: any_lane(state.running) & (state.turn < width), extend, first)
    used = jnp.arange(width) < last.columns
    triangle = jnp.where(used[:, None], last.triangle, identity[1:, 1:]).T
    weights = solve_triangular(triangle, jnp.where(used, last.rotation[:width, 0], 0))
    return weights @ last.basis[:width]
