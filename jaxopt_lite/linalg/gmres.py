"""Restarted GMRES for a general operator (Saad and Schultz, SIAM J. Sci. Comput. 7, 1986)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.norms import norm, safe_divide, stable_norm
from jaxopt_lite.linalg.probing import row_norms
from jaxopt_lite.tracing.control import any_lane, fori_loop, while_loop

# A cycle that leaves more than this fraction of the residual would be repeated by the next.
_STAGNANT = 0.999
# A solve blind to small entries may leave them far too large, and so take several to mend.
_SOLVES = 4

SLACK = 4
"""How far residuals relative to their own entries may exceed `rtol`: some are small by chance."""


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
    length: Array  # its norm
    previous: Array  # and that before the last cycle
    cycles: Array


class _Rescaled(NamedTuple):
    x: Array
    residual: Array
    scales: Array
    error: Array
    running: Array
    solves: Array


def gmres(operator: Operator, rhs: Array, rtol: ArrayLike, restart: int, cycles: int) -> Array:
    """Solve `operator(x) = rhs` from zero, until the residual has shrunk by `rtol`.

    It keeps `restart + 1` vectors. The last iterate is returned whether or not it met the
    tolerance.
    """
    size = stable_norm(rhs)
    rhs = safe_divide(rhs, size)

    def is_running(state: _Restart) -> Array:
        length = state.length
        return (length > rtol) & (length < _STAGNANT * state.previous) & (state.cycles < cycles)

    def cycle(state: _Restart) -> _Restart:
        length = state.length
        # In a batch, a lane that has ended takes no step.
        unit, goal = state.residual / length, jnp.where(is_running(state), rtol / length, 1)
        x = state.x + length * _minimize(operator, unit, goal, min(restart, rhs.size))
        residual = rhs - operator(x)
        return _Restart(x, residual, norm(residual), length, state.cycles + 1)

    length, zero = jnp.sign(size), jnp.zeros((), jnp.int32)
    first = _Restart(jnp.zeros_like(rhs), rhs, length, 2 * length, zero)
    last = while_loop(is_running, cycle, first)
    return size * last.x


def rescaled_gmres(
    operator: Operator, rhs: Array, rtol: ArrayLike, restart: int, cycles: int
) -> tuple[Array, Array]:
    """Solve `A x = b` so that no residual hides in small units. Also return the relative residual.

    While the residual is large beside `s = |b| + |A| |x|`, GMRES corrects `x` with the matrix
    `diag(s)^-1 A diag(s)`, which has the same eigenvalues.
    """
    size, root_n = stable_norm(rhs), rhs.size**0.5
    b, floats = safe_divide(rhs, size), jnp.finfo(rhs.dtype)

    def correct(state: _Rescaled) -> _Rescaled:
        s = state.scales
        r = jnp.where(state.running, state.residual / s, 0)
        goal = rtol * safe_divide(stable_norm(b / s), stable_norm(r))
        x = state.x + s * gmres(lambda v: operator(s * v) / s, r, goal, restart, cycles)
        residual = b - operator(x)
        error = jnp.maximum(norm(residual), norm(residual / s) / root_n)
        s = jnp.abs(b) + row_norms(operator, x)
        s = jnp.maximum(s, jnp.min(s, where=s > floats.tiny / floats.eps, initial=1))
        running = norm(residual / s) > SLACK * rtol * root_n
        return _Rescaled(x, residual, s, error, running, state.solves + 1)

    zero = jnp.zeros((), jnp.int32)
    first = _Rescaled(jnp.zeros_like(b), b, jnp.ones_like(b), jnp.sign(size), size > 0, zero)
    last = while_loop(lambda state: state.running & (state.solves < _SOLVES), correct, first)
    return size * last.x, last.error


def _minimize(operator: Operator, rhs: Array, rtol: Array, width: int) -> Array:
    """Minimise the residual over the Krylov space of a unit vector, of dimension up to `width`."""
    eps, position = jnp.finfo(rhs.dtype).eps, jnp.arange(width + 1, dtype=jnp.int32)

    def extend(state: _Arnoldi) -> _Arnoldi:
        k, basis = state.turn, state.basis

        def project(_: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = basis @ parts[1]
            return parts[0] + overlap, parts[1] - overlap @ basis

        # Classical Gram-Schmidt is orthogonal after a second pass.
        image = operator(lax.dynamic_index_in_dim(basis, k, keepdims=False))
        column, rest = fori_loop(0, 2, project, (jnp.zeros(width + 1, rhs.dtype), image))
        below, column = stable_norm(rest), state.rotation @ column
        rounding = eps * jnp.maximum(below, jnp.max(jnp.abs(column)))
        here, after = position == k, position == k + 1
        diagonal = lax.dynamic_index_in_dim(column, k, keepdims=False)
        pivot = jnp.hypot(diagonal, below)
        regular = pivot > rounding  # or else the operator is singular on this space
        cos, sin = safe_divide(diagonal, pivot), safe_divide(below, pivot)
        # No rotation has reached the row below, which is still that of the identity.
        top, bottom = lax.dynamic_index_in_dim(state.rotation, k), after[None, :].astype(rhs.dtype)
        rotation = jnp.where(after[:, None], cos * bottom - sin * top, state.rotation)
        rotation = jnp.where(here[:, None], cos * top + sin * bottom, rotation)
        # A lane that has ended goes on with zeros, which spares it a copy of its basis each turn.
        running = state.running & (below > rounding) & (jnp.abs(sin * top[0, 0]) > rtol)
        following = jnp.where(running, safe_divide(rest, below), 0)
        row = jnp.where(here, pivot, column)[:width]
        return _Arnoldi(
            lax.dynamic_update_index_in_dim(basis, following, k + 1, 0),
            jnp.where(here[:width, None], row[None, :], state.triangle),
            jnp.where(state.running, rotation, state.rotation),
            state.columns + (state.running & regular),
            running,
            k + 1,
        )

    identity, zero = jnp.eye(width + 1, dtype=rhs.dtype), jnp.zeros((), jnp.int32)
    basis = jnp.zeros((width + 1, rhs.size), rhs.dtype).at[0].set(rhs)
    first = _Arnoldi(basis, identity[1:, 1:], identity, zero, rtol < 1, zero)
    last = while_loop(lambda state: any_lane(state.running) & (state.turn < width), extend, first)
    used = jnp.arange(width) < last.columns
    triangle = jnp.where(used[:, None], last.triangle, identity[1:, 1:]).T
    weights = solve_triangular(triangle, jnp.where(used, last.rotation[:width, 0], 0))
    return jnp.pad(weights, (0, 1)) @ last.basis
