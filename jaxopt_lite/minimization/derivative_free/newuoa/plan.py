"""NEWUOA's choice: a step that lowers the model, or one that spreads the points better."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.derivative_free.iterate import Iterate
from jaxopt_lite.minimization.derivative_free.newuoa.box_step import box_step, landing
from jaxopt_lite.minimization.derivative_free.newuoa.interpolation import Interpolation, Quadratic
from jaxopt_lite.minimization.derivative_free.newuoa.region import NEARLY_LEAST, REFINEMENT, Region
from jaxopt_lite.tracing.control import select

_SHORT = 0.5  # a step below this fraction of the least radius would crowd the points
_FAR = 2.0  # a point beyond this many radii may be to blame for a step that is short or poor


class Plan(NamedTuple):
    """A step to try.

    Attributes:
        trial: Where it leads.
        fall: What the model predicts.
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
