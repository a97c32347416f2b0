"""Solves with `A = I - J`, where `J` is the Jacobian of a map at its fixed point.

Neumann's series `b + J b + J^2 b + ...` converges wherever the iteration does, and a term costs
one product and nothing else. GMRES is quicker where that is slow, and needs no contraction, but
may stagnate after a restart.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.gmres import gmres
from jaxopt_lite.linalg.linearized import checked
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import all_finite, when, while_loop

# The terms within which one has to halve: while GMRES is yet to be tried, and after it has failed.
_BRIEF, _LONG = 8, 10_000
_RESTART, _CYCLES = 30, 200


class _Series(NamedTuple):
    total: Array
    term: Array  # the next, which is the residual of `total`
    size: Array
    target: Array
    idle: Array


def solve_near_identity(operator: Operator, rhs: Array) -> Array:
    """Solve `operator(x) = rhs`. The answer is NaN if neither the series nor GMRES converges."""
    rtol, unit = jnp.finfo(rhs.dtype).eps ** 0.75, jnp.max(jnp.abs(rhs))
    b = safe_divide(rhs, unit)

    def otherwise() -> Array:
        left = jnp.where(failed, b, 0)  # the other lanes then take no step
        x = checked(operator, gmres(operator, left, rtol, _RESTART, _CYCLES), left)
        solved = all_finite(x)
        return jnp.where(solved, x, _sum(operator, jnp.where(solved, 0, b), rtol, _LONG)[0])

    x, converged = _sum(operator, b, rtol, _BRIEF)
    failed = ~converged
    return unit * when(failed, otherwise, x)


def _sum(operator: Operator, b: Array, rtol: float, patience: int) -> tuple[Array, Array]:
    """Return the series' sum, or NaN, and whether its terms have shrunk by `rtol`."""
    first = jnp.sum(b * b)

    def is_running(series: _Series) -> Array:
        return (series.size > rtol**2 * first) & (series.idle < patience)

    def add(series: _Series) -> _Series:
        term = series.term - operator(series.term)
        size = jnp.sum(term * term)
        halved = size < series.target
        target, idle = jnp.where(halved, size / 4, series.target), series.idle + 1
        return _Series(series.total + series.term, term, size, target, jnp.where(halved, 0, idle))

    start = _Series(jnp.zeros_like(b), b, first, first / 4, jnp.zeros((), jnp.int32))
    last = while_loop(is_running, add, start)
    converged = last.size <= rtol**2 * first
    return jnp.where(converged, last.total + last.term, jnp.nan), converged
