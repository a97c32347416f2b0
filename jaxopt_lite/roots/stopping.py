"""When a point is a root. No test here depends on the units of variables or of equations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.roots.problem import Equations
from jaxopt_lite.roots.rounding import tolerated
from jaxopt_lite.tracing.control import when

ROUNDINGS = 16
"""A change of no more than this many roundings is no change."""

# With nothing left to try, a variable that has shrunk to this share is tried at zero.
_LAST_SHRINKAGE = 1e-2


class Verdict(NamedTuple):
    """Whether `x` is a root, with the norm of its residuals and their size beside their terms."""

    converged: Array
    x: Array
    misfit: Array
    optimality: Array


def relative(change: Array, size: Array) -> Array:
    """Return the largest ratio, with 0/0 as 0 and anything else over 0 as 1."""
    return jnp.max(safe_divide(jnp.abs(change), jnp.abs(size), change != 0))


def is_explained(residuals: Array, jacobian: Array, x: Array, tol: Array) -> Array:
    """Say whether changing the variables by the share `tol` could cancel each residual."""
    return jnp.all(jnp.abs(residuals) <= tol * (jnp.abs(jacobian) @ jnp.abs(x)))


def vanishing(x: Array, correction: Array, peak: Array, tol: Array, stuck: Array) -> Array:
    """Mark the variables that seem bound for zero, where no relative accuracy can be reached."""
    shrinkage = jnp.where(stuck, _LAST_SHRINKAGE, jnp.finfo(x.dtype).eps ** 0.6)
    return (jnp.abs(x) < shrinkage * peak) & ~(jnp.abs(correction) <= tol * jnp.abs(x))


def examine(problem: Equations, x: Array, tol: Array, wanted: Array, stuck: Array) -> Verdict:
    """Say, if `wanted`, whether a relative change of `tol` in its terms explains each residual."""
    problem, x, tol = lax.stop_gradient((problem, x, tol))
    share = jnp.maximum(tol, ROUNDINGS * jnp.finfo(x.dtype).eps)

    def verdict() -> Verdict:
        if problem.restart is None or x.size <= problem.restart:
            residuals, allowed = tolerated(problem, x, share, jnp.abs(x))
        else:
            # GMRES cannot resolve the tail of a solution that decays by many orders. Once it is
            # stuck, an equation passes if both it and its variables are rounding beside others.
            sizes = jnp.stack([jnp.abs(x), _field_sizes(problem, x)])
            both, (own, shared) = jax.vmap(lambda s: tolerated(problem, x, share, s))(sizes)
            tail = jnp.where(stuck, jnp.minimum(shared, own.max()), 0)
            residuals, allowed = both[0], jnp.maximum(own, tail)
        converged = jnp.all(jnp.abs(residuals) <= allowed)
        return Verdict(converged, x, stable_norm(residuals), share * relative(residuals, allowed))

    return when(wanted, verdict, Verdict(jnp.array(False), x, share, share))


def _field_sizes(problem: Equations, x: Array) -> Array:
    """Return the largest entry of each variable's array, unless its start says it is smaller."""

    def spread(leaf: Array) -> Array:
        return jnp.full_like(leaf, jnp.abs(leaf).max(initial=0))

    largest = ravel(jax.tree.map(spread, problem.unravel(x)), x.dtype)
    return jnp.where(problem.x0 == 0, largest, jnp.minimum(largest, jnp.abs(problem.x0)))


def has_underflowed(before: Array, after: Array, slopes: Array) -> Array:
    """Say whether residuals reached zero only by leaving the dtype's range, as `exp(x)` does."""
    faint = jnp.abs(before) < jnp.finfo(before.dtype).tiny ** 0.5
    return jnp.any((before != 0) & (after == 0) & (slopes == 0) & (faint | jnp.all(after == 0)))
