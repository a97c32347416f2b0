"""Solves with a matrix `A` that is near a multiple of the identity, as `I - g'` often is.

Neumann's series `b + J b + J^2 b + ...`, with `J = I - A`, converges wherever the iteration of `g`
does, and a term costs one product and nothing else. GMRES is quicker where that is slow, and needs
no contraction, but may stagnate after a restart.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.gmres import SLACK, rescaled_gmres
from jaxopt_lite.linalg.linearized import largest_residual
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.probing import signed
from jaxopt_lite.tracing.control import any_lane, select, when, while_loop
from jaxopt_lite.tracing.manual_axes import varying

Solver = Callable[[Operator, Array], Array]

# The terms within which one has to halve: while there is another solver, and after it has failed.
_BRIEF, _LONG = 12, 10_000
_RESTART, _CYCLES = 30, 200


class _Series(NamedTuple):
    total: Array
    term: Array  # the next, which is the residual of `total`
    largest: Array  # of the terms so far, in each entry
    done: Array
    target: Array
    idle: Array


def solve_near_identity(operator: Operator, rhs: Array, rtol: Array) -> Array:
    """Solve `operator(x) = rhs`. The answer is NaN if neither the series nor GMRES converges."""

    # As a loop, so that the series and its product compile once. A right-hand side of zero, as in
    # a lane that has its answer, takes no step.
    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, solved, turn = carry
        total, summed = _sum(operator, rhs, rtol, jnp.where(turn == 0, _BRIEF, _LONG), solved)
        wanted = (turn == 0) & ~summed

        def krylov() -> tuple[Array, Array]:
            b = jnp.where(wanted, rhs, 0)
            x, residual = rescaled_gmres(operator, b, rtol, _RESTART, _CYCLES)
            return x, residual <= jnp.maximum(rtol, largest_residual(rhs))

        found = when(wanted, krylov, (total, summed))
        return (*select(solved, (x, solved), found), turn + 1)

    start = jnp.zeros_like(rhs), jnp.asarray(False), jnp.zeros((), jnp.int32)
    x, solved, _ = while_loop(lambda carry: any_lane(~carry[1]) & (carry[2] < 2), attempt, start)
    return jnp.where(solved, x, jnp.nan)


def series_first(otherwise: Solver, rtol: float) -> Solver:
    """Return a solver that first tries the series for `A / mean_diagonal(A)`."""

    def solve(operator: Operator, rhs: Array) -> Array:
        tau = mean_diagonal(operator, rhs)
        x, summed = _sum(lambda v: operator(v) / tau, rhs, rtol, _BRIEF)
        return when(~summed, lambda: otherwise(operator, jnp.where(summed, 0, rhs)), x / tau)

    return solve


def mean_diagonal(operator: Operator, like: Array) -> Array:
    """Estimate `trace(A) / n` by one product (Hutchinson), or return 1 if that says nothing."""
    v = varying(jnp.sign(signed(like)))
    tau = jnp.mean(v * operator(v))
    return jnp.where(jnp.isfinite(tau) & (tau != 0), tau, 1)


def _sum(
    operator: Operator,
    rhs: Array,
    rtol: Array | float,
    patience: ArrayLike,
    skip: ArrayLike = False,
) -> tuple[Array, Array]:
    """Return the series' sum, and whether its terms have shrunk by `rtol`.

    They have to in norm, and also with each entry over its largest so far, which is free of units.
    """
    unit = jnp.max(jnp.abs(rhs))
    b = safe_divide(rhs, unit)
    first = jnp.sum(b * b)

    def add(series: _Series) -> _Series:
        total, term = series.total + series.term, series.term - operator(series.term)
        largest = jnp.maximum(series.largest, jnp.abs(term))
        square, relative = jnp.sum(term * term), jnp.mean(safe_divide(term, largest) ** 2)
        done = (square <= rtol**2 * first) & (relative <= (SLACK * rtol) ** 2)
        halved = square < series.target
        target = jnp.where(halved, square / 4, series.target)
        idle = jnp.where(halved, 0, jnp.where(jnp.isnan(square), patience, series.idle + 1))
        return _Series(total, term, largest, done, target, idle)

    zero = jnp.zeros((), jnp.int32)
    start = _Series(jnp.zeros_like(b), b, jnp.abs(b), (unit == 0) | skip, first / 4, zero)
    last = while_loop(lambda series: ~series.done & (series.idle < patience), add, start)
    return unit * (last.total + last.term), last.done
