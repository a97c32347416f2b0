"""Each curve's own parameters, fitted for given shared ones and then eliminated."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.driver import run
from jaxopt_lite.core.loop import Loop
from jaxopt_lite.fitting.global_analysis.curves import Curves
from jaxopt_lite.fitting.linear_model import LinearModel, Unresolved, linearize
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.status import Status, has_solution
from jaxopt_lite.linalg.norms import norm
from jaxopt_lite.steps.bounds import free_variables
from jaxopt_lite.tracing.control import all_finite, select


class Local(NamedTuple):
    """Each curve's own parameters, and how their fit ended."""

    x: Array
    status: Array


class Block(NamedTuple):
    """A curve's part of the linear model, once it has fitted its own parameters.

    `rounding`, `influence` and `unresolved` are those of a `LinearModel`, times `|r|`.

    Attributes:
        factor: `[B b]` of `linalg.schur`.
        norms: Those of the shared columns, and of the residuals.
        overflows: Whether its Jacobian is not finite, so that it adds to the cost alone.
    """

    local: Local
    factor: Array
    norms: Array
    misfit: Array
    rounding: Array
    influence: Array
    unresolved: Unresolved
    overflows: Array


@partial(jax.jit, static_argnames="loop")
def fit_curves(
    curves: Curves, shared: Array, starts: Array, tol: Array, accuracy: Array, loop: Loop
) -> Block:
    """Fit every curve from its start to this `accuracy`, where `tol` is wanted in the end."""

    def fit(curve: Curves, shared: Array, start: Array) -> tuple[Local, Array]:
        outcome = run(curve.alone(shared, start), loop, accuracy)
        return Local(outcome.solution.point, outcome.status), outcome.optimality

    return curves.each(_block, (shared, tol), *curves.map(fit, shared, starts))


def better(warm: Block, cold: Block) -> Block:
    """Choose between two fits of a curve: the first, unless the other is lower beyond rounding."""
    return select(~(warm.misfit - warm.rounding <= cold.misfit) & all_finite(cold), cold, warm)


def _block(curve: Curves, common: tuple[Array, Array], local: Local, optimality: Array) -> Block:
    (shared, tol), n = common, len(local.x)
    joint = curve.joint(shared, local.x)
    model = linearize(joint, joint.x0, jnp.full_like(tol, jnp.inf))
    # Parameters without any effect stall a fit of their own. Here they are a blank's, and unknown.
    solved = has_solution(local.status)
    is_blank = solved & jnp.all(model.columns[:n] == 0)
    status, optimality = select(is_blank, (Status.CONVERGED.value, 0), (local.status, optimality))
    converged = status == Status.CONVERGED.value
    factor = _eliminated(model, joint.box, n, tol, jnp.where(converged, optimality, 0))

    # A curve that has drifted to where its slopes overflow has failed, and the others go on.
    overflows = solved & ~model.is_finite()
    factor, columns, rounding = select(
        overflows, (0, 0, 0), (factor, model.columns, model.rounding)
    )
    offset = jnp.where(curve.has_data & (optimality > tol), jnp.minimum(optimality, 1), 0)
    offset = model.norm * jnp.where(overflows, 1, offset)
    return Block(
        local=Local(local.x, jnp.where(overflows, Status.STALLED.value, status)),
        factor=factor,
        norms=jnp.append(columns[n:], model.norm),
        misfit=jnp.where(solved | ~curve.has_data, model.misfit, jnp.nan),
        rounding=model.norm * rounding,
        influence=model.norm * (1 if model.influence is None else model.influence),
        unresolved=Unresolved(offset, jnp.where(converged & ~overflows, 0, offset)),
        overflows=overflows,
    )


def _eliminated(model: LinearModel, box: Box | None, n: int, tol: Array, expected: Array) -> Array:
    """Return `[B b]` of the factor `[R S q; 0 B b]`, in which the first `n` variables are local.

    Those that a bound holds, or that have no effect within their bounds, do not follow the shared
    ones. At a minimum where `R` is singular, `|q|` stays above what is `expected`, and promises a
    step that is not there: damping by it keeps that step out of `b`.
    """
    assert model.factor is not None
    is_local, free = jnp.arange(len(model.x)) < n, None
    if box is not None:
        effect = model.to_normalised(box.upper - box.lower)
        free = ~is_local | (free_variables(box, model.x, model.cosines) & ~(effect <= tol))
    q = lax.stop_gradient(norm(model.projections(free)[:n]))
    damping = jnp.where(is_local & (q > expected + jnp.sqrt(tol) + model.rounding), q, 0)
    return model.damped(damping, free, model.factor[:, -1])[n:, n:]
