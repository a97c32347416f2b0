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
    square: Array  # of its norm
    target: Array
    idle: Array


class _Tested(NamedTuple):
    series: _Series
    sizes: Array  # the largest that each entry of the sum has been at a test
    goal: Array  # the `square` at which the next test is due
    done: Array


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

    They have to in norm, and also with each entry over that of the sum, which is free of units.
    That test costs a good part of a term, so it waits until the norm says that it should pass.
    """
    unit = jnp.max(jnp.abs(rhs))
    b = safe_divide(rhs, unit)
    first = jnp.sum(b * b)

    def add(series: _Series) -> _Series:
        total, term = series.total + series.term, series.term - operator(series.term)
        square = jnp.sum(term * term)
        halved = square < series.target
        target = jnp.where(halved, square / 4, series.target)
        idle = jnp.where(halved, 0, jnp.where(jnp.isnan(square), patience, series.idle + 1))
        return _Series(total, term, square, target, idle)

    def is_running(tested: _Tested) -> Array:
        return ~tested.done & (tested.series.idle < patience)

    def add_and_test(tested: _Tested) -> _Tested:
        def is_short(series: _Series) -> Array:
            return ~tested.done & ~(series.square < tested.goal) & (series.idle < patience)

        series = while_loop(is_short, add, tested.series)
        sizes = jnp.maximum(tested.sizes, jnp.abs(series.total) + jnp.abs(series.term))
        excess = jnp.mean(safe_divide(series.term, sizes) ** 2) / (SLACK * rtol) ** 2
        done = (series.square <= rtol**2 * first) & (excess <= 1)
        return _Tested(series, sizes, series.square / jnp.fmax(excess, 1), done)

    series = _Series(jnp.zeros_like(b), b, first, first / 4, jnp.zeros((), jnp.int32))
    start = _Tested(series, jnp.abs(b), rtol**2 * first, (unit == 0) | skip)
    last = while_loop(is_running, add_and_test, start)
    return unit * (last.series.total + last.series.term), last.done
