"""Richardson's iteration, `x - F(x) / tau`, where `tau` is the mean of the Jacobian's diagonal.

For equations of the form `g(x) - x` that is plain iteration. It serves a large system in two ways.
Where it contracts fast, it reaches the root for less than one Jacobian costs. And it needs no fall
of `|F|`, so it passes the local minima of that norm in which Newton's method is trapped.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.tolerances import ROUNDINGS, precision
from jaxopt_lite.linalg.neumann import mean_diagonal
from jaxopt_lite.linalg.norms import stable_norm
from jaxopt_lite.roots.problem import Equations
from jaxopt_lite.tracing.control import while_loop

MANY = 33
"""From so many variables on, a Jacobian costs more than an attempt does."""

# The steps within which `|F|` has to halve.
_BRIEF, _PATIENT = 4, 200
_MOST_STEPS = 2000
# A patient attempt hands over to Newton's method at the first, and has diverged at the second.
_NEAR, _FAR = 1e-5, 1e3


class Relaxed(NamedTuple):
    """The last point, whether it is near a root, and the number of evaluations."""

    x: Array
    converged: Array
    nfev: Array


class _Iterate(NamedTuple):
    x: Array
    step: Array
    first: Array
    size: Array
    target: Array
    idle: Array
    nfev: Array


def relax(problem: Equations, patient: Array) -> Relaxed:
    """Iterate from the start: briefly and down to rounding, or `patient`ly with half steps."""
    x0, eps = problem.x0, precision(problem.x0)
    tau = mean_diagonal(problem.product(problem.values, x0), x0) * jnp.where(patient, 2, 1)
    patience, goal = jnp.where(patient, _PATIENT, _BRIEF), jnp.where(patient, _NEAR, eps)
    # A residual above the first may be leaving a nearby root that repels, which Newton's method
    # would find. So that ends a brief attempt.
    growth = jnp.where(patient, _FAR, 1)

    def is_rounding(it: _Iterate, roundings: int) -> Array:
        return jnp.max(jnp.abs(it.step)) <= roundings * eps * jnp.max(jnp.abs(it.x))

    def is_running(it: _Iterate) -> Array:
        between = (it.size > goal * it.first) & (it.size <= growth * it.first)
        between &= jnp.isfinite(it.size) & ~is_rounding(it, 1)
        return (it.nfev == 0) | (between & (it.idle < patience) & (it.nfev < _MOST_STEPS))

    def advance(it: _Iterate) -> _Iterate:
        x = it.x + it.step
        step = -problem.values(x) / tau
        size = stable_norm(step)
        first, halved = jnp.where(it.nfev == 0, size, it.first), size < it.target
        target, idle = jnp.where(halved, size / 2, it.target), jnp.where(halved, 0, it.idle + 1)
        return _Iterate(x, step, first, size, target, idle, it.nfev + 1)

    unknown, zero = jnp.full((), jnp.inf, x0.dtype), jnp.zeros((), jnp.int32)
    start = _Iterate(x0, jnp.zeros_like(x0), unknown, unknown, unknown, zero, zero)
    last = while_loop(is_running, advance, start)
    # A first step that is lost in rounding shows no contraction.
    converged = (last.size <= goal * last.first) | is_rounding(last, ROUNDINGS)
    return Relaxed(last.x, converged & (last.size < last.first / 2), last.nfev)
