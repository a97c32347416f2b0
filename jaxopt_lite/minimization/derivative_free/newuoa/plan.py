"""NEWUOA's choice: a step that lowers the model, or one that spreads the points better."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt, stable_norm
from jaxopt_lite.minimization.derivative_free.iterate import ROUNDINGS, Iterate, extent, hits
from jaxopt_lite.minimization.derivative_free.newuoa.interpolation import Interpolation, Quadratic
from jaxopt_lite.minimization.derivative_free.newuoa.region import NEARLY_LEAST, REFINEMENT, Region
from jaxopt_lite.steps.truncated_cg import truncated_cg
from jaxopt_lite.tracing.control import bounded_loop, select

_SHORT = 0.5  # a step below this fraction of the least radius would crowd the points
_FAR = 2.0  # a point beyond this many radii may be to blame for a step that is short or poor

_RESIDUAL = 1e-3  # of the model's gradient, at which conjugate gradients stop


class Plan(NamedTuple):
    """A step to try.

    Attributes:
        trial: Where it leads.
        reduction: What the model predicts.
        length: Its length in the region's coordinates.
        spreads: Whether it is to improve the set of points, and not the value.
        poisedness: How well it would replace each point.
    """

    trial: Array
    reduction: Array
    length: Array
    spreads: Array
    poisedness: Array


class Review(NamedTuple):
    """How the model has done.

    Attributes:
        poor: Whether the last step gave too little of the predicted fall.
        finite: Whether it had a value at all.
        length: Its length.
        error: The largest error of the last few predictions.
    """

    poor: Array
    finite: Array
    length: Array
    error: Array


def next_plan(
    iterate: Iterate, system: Interpolation, model: Quadratic, region: Region, last: Review
) -> tuple[Plan, Region, Quadratic]:
    """Plan a step, after refining the region if the model has given all that it can in it."""
    step = box_step(iterate, model, region.frame, region.inverse, region.radius)
    length = stable_norm(step)
    short = length < _SHORT
    region = select(short, region.resized(REFINEMENT * region.radius), region)

    distances = safe_divide(1, jnp.sqrt(system.weights))
    farthest = jnp.argmax(distances)
    far = last.finite & (distances[farthest] > _FAR * region.radius)
    # A model whose errors are below its own rise over a short step needs no better points.
    curvature = safe_divide(step @ model.hessian @ step, length**2, jnp.trace(model.hessian))
    accurate = last.error <= curvature * _SHORT**2 / 2
    refines = jnp.where(short, accurate | ~far, last.poor & ~far & (last.length <= NEARLY_LEAST))
    least = jnp.where(refines, REFINEMENT, 1).astype(step.dtype)
    spreads = (length < _SHORT * least) | (last.poor & far & ~short)

    reach = least * jnp.maximum(jnp.minimum(distances[farthest] / 10, region.radius / 2), 1)
    step = jnp.where(spreads, _spreading_step(iterate, system, region, farthest, reach), step)
    plan = Plan(
        trial=landing(iterate, step @ region.frame),
        reduction=-model(step),
        length=stable_norm(step) / least,
        spreads=spreads,
        poisedness=jnp.where(spreads, distances == distances[farthest], system.poisedness(step)),
    )
    return plan, *select(refines, region.refined(model), (region, model))


def _spreading_step(
    iterate: Iterate, system: Interpolation, region: Region, index: Array, reach: Array
) -> Array:
    """Return a step within the bounds at which a point's Lagrange function is large.

    The candidates run both ways along its gradient, and along the line to each point.
    """
    lagrange = system.fit((jnp.arange(len(system.weights)) == index).astype(reach.dtype))
    steepest = safe_divide(lagrange.gradient, stable_norm(lagrange.gradient))
    directions = jnp.concatenate([system.units, steepest[None, :]])
    x, moves = iterate.best.x[None, :], reach * directions @ region.frame
    steps = (
        jax.vmap(iterate.box.project)(x + jnp.concatenate([moves, -moves])) - x
    ) @ region.inverse
    steps *= jnp.minimum(safe_divide(reach, stable_norm(steps)), 1)[:, None]
    return steps[jnp.argmax(jnp.abs(lagrange(steps)))]


class _Path(NamedTuple):
    step: Array
    projector: Array  # onto the steps that move no held variable
    held: Array
    pending: Array  # variables that are yet to be held
    done: Array


def box_step(
    iterate: Iterate, model: Quadratic, frame: Array, inverse: Array, radius: Array
) -> Array:
    """Return coordinates `s`, with `|s| <= radius`, that lower the model at `x + s @ frame`.

    A variable that meets its bound is held there, and the others go on (Powell, The BOBYQA
    algorithm, 2009, section 3). Each pass of the loop holds one variable or moves.
    """
    x, n = iterate.best.x, len(frame)

    def extend(path: _Path) -> _Path:
        k, holds = jnp.argmax(path.pending), path.pending.any()
        normal = path.projector @ frame[:, k]
        normal = safe_divide(normal, jnp.max(jnp.abs(normal)))
        projector = path.projector - holds * safe_divide(jnp.outer(normal, normal), normal @ normal)
        held = path.held | (holds & (jnp.arange(n) == k))
        pending = path.pending & ~held

        base = path.step - projector @ path.step
        free, _ = truncated_cg(
            lambda v: projector @ (model.hessian @ (projector @ v)),
            projector @ (model.gradient + model.hessian @ base),
            safe_sqrt(radius**2 - base @ base),
            jnp.asarray(_RESIDUAL, x.dtype),
        )
        leg = jnp.where(pending.any(), 0, base + projector @ free - path.step)
        fractions = hits(iterate.box, x + path.step @ frame, jnp.where(held, 0, leg @ frame))
        fraction = jnp.clip(jnp.min(fractions), 0, 1)
        pending |= (fraction < 1) & (fractions <= fraction)
        return _Path(path.step + fraction * leg, projector, held, pending, ~pending.any())

    at_lower, at_upper = iterate.box.binding(x, inverse @ model.gradient)
    nothing, identity = jnp.zeros(n, bool), jnp.eye(n, dtype=x.dtype)
    first = _Path(0 * x, identity, nothing, at_lower | at_upper, jnp.asarray(False))
    return bounded_loop(lambda path: ~path.done, extend, first, n + 1, reversible=False).step


def landing(iterate: Iterate, move: Array) -> Array:
    """Return the end of a move. One that stops at a bound, up to rounding, is exactly on it."""
    x, (lower, upper) = iterate.best.x + move, iterate.box
    slack = ROUNDINGS * iterate.eps * extent(move, iterate.size) * iterate.size
    return jnp.where(x <= lower + slack, lower, jnp.where(x >= upper - slack, upper, x))
