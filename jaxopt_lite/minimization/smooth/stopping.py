"""When a minimization has ended. No test here depends on units, or on a constant in the objective.

A small gradient proves nothing without the curvature beside it, so every method is judged by
Newton's step from its point: by how far the stationary point still is, and how much lower.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.definite import factor_definite, regularized, restricted
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.oracle import Point, typical_size
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.minimization.smooth.record import ROUNDINGS, Record, precision
from jaxopt_lite.tracing.control import when

# A falling objective is called unbounded once a variable has grown by this factor. float32's is
# lower, so that the variable's square still fits.
RUNAWAY = {4: 1e15, 8: 1e20}
_STILL_FALLING = 1e-3
ABYSS = {4: -1e30, 8: -1e100}  # below this, the next step's arithmetic may overflow


class Scene(NamedTuple):
    """All that a test looks at. `gradient` is zero in the variables that are not `free`."""

    request: Request
    point: Point
    free: Array
    gradient: Array
    record: Record
    tol: Array


class Remainder(NamedTuple):
    """What is left to do, by the quadratic model.

    Attributes:
        step: Newton's step in the free variables.
        decrement: `g' H^-1 g`, twice the fall that the step promises.
        energy: `x' |H| x`, or an estimate: the same for a step of the size of `x`.
        convex: Whether no negative curvature was seen.
    """

    step: Array
    decrement: Array
    energy: Array
    convex: Array


class Verdict(NamedTuple):
    """What a test says, with its next state. While it is `busy`, the method has to wait."""

    optimality: Array
    converged: Array
    stalled: Array
    busy: Array
    state: Any


def has_vanished(scene: Scene) -> Array:
    """Mark the variables that seem to tend to 0, where there is no relative accuracy."""
    return jnp.abs(scene.point.x) <= scene.tol * scene.record.reach


def optimality(scene: Scene, left: Remainder) -> Array:
    """Return the remaining step as a share of the way gone, and of either `x` or the objective.

    Each share alone can be fooled: the first by a far start, the second by a constant added to
    `x`, the third by one added to the objective.
    """
    point, record, eps = scene.point, scene.record, precision(scene.tol)
    of_way = _root_share(left.decrement, jnp.maximum(record.gain, 0))
    visible = record.gain > eps * jnp.abs(point.value)  # on a plateau every fall is small
    of_value = jnp.where(visible, _root_share(left.decrement, jnp.abs(point.value)), 1)
    share = jnp.maximum(of_way, jnp.minimum(_share_of_x(scene, left), of_value))
    lost = jnp.all(jnp.abs(left.step) <= eps * jnp.abs(point.x))  # `x` could not even take it
    return jnp.where(lost, 0, jnp.nan_to_num(share, nan=1))


def is_rounding(scene: Scene, left: Remainder) -> Array:
    """Say, of a point from which no step makes progress, whether rounding explains the rest."""
    eps, value = precision(scene.tol), jnp.abs(scene.point.value)
    scene = scene._replace(tol=jnp.maximum(scene.tol, eps**0.5))
    close = jnp.minimum(optimality(scene, left), _share_of_x(scene, left)) <= scene.tol
    distance = jnp.max(jnp.abs(left.step) / typical_size(scene.request, scene.record.reach))
    unseen = (left.decrement <= ROUNDINGS * eps * value) & (distance <= eps ** (1 / 3))
    beside_start = left.convex & (unseen | (distance <= ROUNDINGS * eps))
    swamped = (left.decrement < eps**1.5 * left.energy) & (distance <= eps**0.25)
    return close | beside_start | swamped


def judge_by_hessian(scene: Scene, stalled: Array) -> Verdict:
    """Test a point whose Hessian is at hand. A saddle passes only if no step can leave it."""
    assert scene.point.hessian is not None
    hessian, gradient = restricted(scene.point.hessian, scene.free), scene.gradient
    eps, x = precision(gradient), jnp.abs(scene.point.x)

    def remainder(share: float | None) -> Remainder:
        convex, solve = factor_definite(regularized(hessian, gradient, share))
        step = jnp.where(convex, -solve(gradient), jnp.inf)
        decrement = jnp.where(convex, jnp.abs(gradient @ step), jnp.inf)
        return Remainder(step, decrement, (jnp.abs(jnp.diagonal(hessian)) * x) @ x, convex)

    def judge_stall() -> Array:
        # Beside a valley of minima, the Hessian is slightly indefinite.
        nearly = when(~left.convex, lambda: remainder(eps**0.5), left)
        noise = ROUNDINGS / 4 * eps * (jnp.abs(scene.point.hessian) @ x)  # type: ignore[arg-type]
        return is_rounding(scene, nearly) | jnp.all(jnp.abs(gradient) <= noise)

    left, no = remainder(None), jnp.asarray(False)
    measured = jnp.where(when(stalled, judge_stall, no), 0, optimality(scene, left))
    return Verdict(measured, measured <= scene.tol, stalled, no, None)


def is_unbounded(scene: Scene) -> Array:
    """Say whether the objective is about to overflow, or keeps falling as `x` runs away."""
    value = scene.point.value
    sunk = (value < 0) & (scene.record.gain > -value / 2)
    return when(sunk, lambda: _runs_away(scene), jnp.asarray(False))


def _runs_away(scene: Scene) -> Array:
    point, gain = scene.point, scene.record.gain
    start = jnp.maximum(jnp.max(jnp.abs(scene.request.start)), 1)
    away = jnp.max(jnp.abs(point.x)) / start > RUNAWAY[point.x.dtype.itemsize]
    falling = jnp.sum(jnp.abs(scene.gradient * point.x)) > _STILL_FALLING * gain
    overflows = point.value < ABYSS[gain.dtype.itemsize]
    unbounded = falling & (away | overflows)
    if (box := scene.request.box) is None:
        return unbounded
    room = jnp.where(scene.gradient > 0, box.lower, box.upper)
    return unbounded & jnp.any(jnp.isinf(room) & (scene.gradient != 0))


def _share_of_x(scene: Scene, left: Remainder) -> Array:
    size = jnp.where(has_vanished(scene), scene.record.reach, jnp.abs(scene.point.x))
    each = jnp.where(left.step == 0, 0, safe_divide(jnp.abs(left.step), size, 1))
    return jnp.maximum(jnp.max(each), _root_share(left.decrement, left.energy))


def _root_share(part: Array, rest: Array) -> Array:
    return safe_divide(jnp.sqrt(part), jnp.sqrt(part + rest), 1)
