"""When a fit has converged. No test here depends on the units of the variables or residuals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.fitting.linear_model import LinearModel
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.linalg.norms import safe_divide

_NOTICEABLE = 0.9


class Stationarity(NamedTuple):
    """How far a model's point is from a stationary one.

    Attributes:
        optimality: The largest cosine between the residuals and a free column, beyond rounding.
        remaining: By how much a Gauss-Newton step would change the residuals.
        improved: Whether this point lowered `remaining` noticeably.
        converged: Whether that change is within `tol` of their norm, or is rounding error.
    """

    optimality: Array
    remaining: Array
    improved: Array
    converged: Array


def stationarity(
    problem: LeastSquares, model: LinearModel, free: Array | None, tol: Array, before: Array
) -> Stationarity:
    """Apply the relative offset test of Bates and Watts (Technometrics 23, 1981).

    Unlike a small gradient, a small offset means accurate parameters however ill-conditioned
    the problem is.
    """
    cosines = jnp.abs(model.cosines if free is None else jnp.where(free, model.cosines, 0))
    optimality = jnp.maximum(jnp.max(cosines) - model.rounding, 0)
    tol = tol if model.influence is None else tol * model.influence
    offset = model.offset(problem, free, tol + model.rounding)
    remaining = offset * model.length
    improved = remaining < _NOTICEABLE * before
    # `rounding` is an upper bound, which one heavy residual can inflate. So it excuses only
    # what the last step could not improve.
    converged = (offset <= tol) | ((offset <= tol + model.rounding) & ~improved)
    converged &= ~is_flat(problem, model)
    return Stationarity(optimality, remaining, improved, converged)


def is_flat(problem: LeastSquares, model: LinearModel) -> Array:
    """Say whether no variable has any effect: the gradient is 0, but it shows nothing."""
    flat = jnp.all(model.columns == 0) & (model.misfit > 0)
    return flat if problem.box is None else flat & jnp.any(problem.box.lower < problem.box.upper)


def is_stationary_at_stall(
    problem: LeastSquares,
    model: LinearModel,
    neighbour: LinearModel,
    scale: Array,
    resolution: Array,
) -> Array:
    """Judge a point from which even steps that promise only `resolution` fail.

    The offset need not vanish at a minimum where the Jacobian is singular, and a function may
    round worse than can be seen from outside. So each variable's gradient is judged alone.
    """
    eps = jnp.finfo(resolution.dtype).eps
    cosines = jnp.abs(model.cosines)
    # A function that cancels inside rounds more than it shows. Near 0, only the start says how
    # small a step is beyond telling.
    unresolved = model.to_normalised(
        jnp.maximum(eps**0.7 * abs(model.x), 4 * eps * abs(problem.x0))
    )
    hidden = unresolved + eps**-0.3 * model.rounding
    limit = jnp.maximum(2 * jnp.sqrt(resolution), eps**0.3)
    limit = limit if model.influence is None else limit * model.influence
    small = cosines <= limit + hidden
    # A column may vanish at the minimum, as that of `x**2 + 1` does, while its cosine stays. It
    # also vanishes on a plateau, but there the gradient keeps its sign across the failed step.
    vanished = cosines * safe_divide(model.columns, scale) <= limit
    bracketed = vanished & (model.cosines * neighbour.cosines < 0)
    if problem.box is None:
        return jnp.all(small | bracketed)
    room = problem.box.room(model.x, model.cosines)
    return jnp.all(small | bracketed | (cosines * model.to_normalised(room) <= resolution))
