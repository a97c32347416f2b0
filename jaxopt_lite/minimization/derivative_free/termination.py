"""The test that stands between a search that has come to rest and `success`.

A collapsed simplex, or a coordinate search in a narrow valley, rests at a point that is no
minimum. The test looks for a lower one by other means. It differences a quadratic model, makes
the model's directions conjugate, and searches along its Newton step. If the model's errors hide
its least curvature, it repeats this along the new directions, which then follow the valley.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.derivative_free import stencil as stencils
from jaxopt_lite.minimization.derivative_free.iterate import (
    ROUNDINGS,
    Iterate,
    Sample,
    extent,
    room,
    scaled_within,
)
from jaxopt_lite.minimization.derivative_free.stencil import Stencil
from jaxopt_lite.tracing.control import all_finite, fori_loop, select, when

_MARGIN = 10  # by which a curvature must exceed its error to be believed
_ROUNDS, _ROUNDS_IF_LOWER = 5, 2  # the most models; fewer once a restart is certain
_LENGTHENING = 8  # of a step along a kink, from round to round
_STRIDE, _MAX_STRIDES = 4, 12  # of the search along Newton's step


class Model(NamedTuple):
    """A quadratic along conjugate steps, with the error of each curvature."""

    frame: Array
    slopes: Array
    curvatures: Array
    errors: Array


class Ray(NamedTuple):
    """The search along Newton's step: longer while it gains, or shorter until it does."""

    step: Array
    reduction: Array  # that the slope promises for `step`
    tries: Array  # 0 while the stencil is at work
    lowest: Array


class Probes(NamedTuple):
    """A termination test in flight.

    Attributes:
        trial: The point to evaluate.
        origin: Where the search came to rest.
        stencil: The differences of this round.
        model: What the last complete stencil says.
        ray: The search along that model's Newton step.
        rounds: How many models have been made since the last along the axes.
        faces: How often a step has reached a new bound, so that the test began again there.
        gradient: The slopes of the first model, which give the bounds' multipliers.
        level: Whether no variable changes the value on both sides of the origin.
        walled: Whether the function jumps, or is not finite, right beside it.
        rough: Whether the first stencil showed a kink, or noise.
        resolved: Whether every curvature of the model stands out from its error.
        polished: Whether such a model explains all that was gained, by a step within its stencil.
        done: Whether the termination test has ended.
    """

    trial: Array
    origin: Sample
    stencil: Stencil
    model: Model
    ray: Ray
    rounds: Array
    faces: Array
    gradient: Array
    level: Array
    walled: Array
    rough: Array
    resolved: Array
    polished: Array
    done: Array


def begin(iterate: Iterate) -> Probes:
    """Start along the axes."""
    stencil = stencils.begin(iterate, jnp.diag(stencils.shortest_probe(iterate)))
    zeros, count, no = stencil.slopes, stencil.cursor, stencil.walled
    model, ray = Model(stencil.frame, zeros, zeros, zeros), Ray(zeros, zeros[0], count, zeros[0])
    trial = stencils.trial(iterate, stencil)
    return Probes(trial, iterate.best, stencil, model, ray, count, count, zeros, *[no] * 6)


def advance(iterate: Iterate, probes: Probes, sample: Sample) -> Probes:
    """Take in the value at the trial point."""
    differencing = probes.ray.tries == 0
    probed = probes._replace(stencil=stencils.advance(iterate, probes.stencil, sample.value))
    probed = when(differencing & probed.stencil.is_complete, lambda: _aim(iterate, probed), probed)
    probes = select(differencing, probed, _stride(iterate, probes, sample))
    on_ray = probes.stencil.centre.x + probes.ray.step
    trial = jnp.where(probes.ray.tries == 0, stencils.trial(iterate, probes.stencil), on_ray)
    return probes._replace(trial=trial)


def has_landed(iterate: Iterate, probes: Probes, sample: Sample) -> Array:
    """Say whether Newton's step has reached a further bound, at no loss that rounding can show.

    Only a point exactly on a bound has that bound's multiplier and derivative.
    """
    no_worse = sample.value <= iterate.best.value + iterate.noise
    return (probes.ray.tries == 1) & no_worse & _meets_new_bound(iterate, iterate.best.x, sample.x)


def restart_frame(iterate: Iterate, probes: Probes, run_origin: Sample, longest: Array) -> Array:
    """Return the conjugate steps, each so long that it changes the value by the latest gain."""
    model, found = probes.model, iterate.progress_from(probes.origin) > iterate.tol
    gain = jnp.where(found, probes.origin.value, run_origin.value) - iterate.best.value
    lengths = safe_divide(jnp.sqrt(2 * gain), jnp.sqrt(_believed(model)), 1)
    frame = model.frame * jnp.clip(lengths, 1, 1 / iterate.eps)[:, None]
    # What was too short to be seen is no use to the search either.
    seen = jnp.max(jnp.abs(probes.stencil.frame), axis=0) * ~probes.stencil.level
    return scaled_within(frame, stencils.shortest_probe(iterate), jnp.maximum(longest, seen))


def conjugate(iterate: Iterate, stencil: Stencil) -> Model:
    """Diagonalise the model by symmetric elimination, the largest curvature first.

    A row that leaves a bound is never a pivot, but takes the free variables along. Only then does
    its slope say whether the bound holds, in a valley that runs into it.
    """
    n = len(stencil.frame)
    errors = stencil.misfit * jnp.abs(stencil.curvatures) + iterate.noise
    plain = Model(stencil.frame, stencil.slopes, stencil.curvatures, errors)
    if n > stencils.MAX_PAIRED:
        return plain

    def eliminate(_: Array, carry: Any) -> Any:
        hessian, frame, slopes, left = carry
        k = jnp.argmax(jnp.where(left, jnp.diagonal(hessian), -jnp.inf))
        row = jnp.where(left[k], hessian[k], 0)
        left &= jnp.arange(n) != k
        usable = (left | stencil.bounded) & (row[k] > iterate.noise)
        fractions = jnp.where(usable, safe_divide(row, row[k]), 0)
        hessian, frame = hessian - jnp.outer(fractions, row), frame - jnp.outer(fractions, frame[k])
        return hessian, frame, slopes - fractions * slopes[k], left

    start = (stencil.hessian, stencil.frame, stencil.slopes, stencil.paired)
    hessian, frame, slopes, _ = fori_loop(0, n, eliminate, start)
    model = Model(frame, slopes, jnp.diagonal(hessian), errors)
    return select(all_finite(model), model, plain)


def _meets_new_bound(iterate: Iterate, before: Array, after: Array) -> Array:
    return jnp.any(
        (after != before) & ((after <= iterate.box.lower) | (after >= iterate.box.upper))
    )


def _believed(model: Model) -> Array:
    return jnp.maximum(jnp.abs(model.curvatures), model.errors)


def _next_frame(iterate: Iterate, probes: Probes) -> Array:
    """Return the conjugate steps for another round.

    Short ones suit a smooth valley, which bends. Along a kink, longer ones find its direction
    more exactly.
    """
    shortest, believed = stencils.shortest_probe(iterate), _believed(probes.model)
    lengthening = jnp.minimum(safe_divide(jnp.max(believed), believed, 1), _LENGTHENING)
    frame = probes.model.frame * lengthening[:, None]
    return scaled_within(frame, shortest, jnp.where(probes.rough, iterate.size, shortest))


def _newton(iterate: Iterate, stencil: Stencil, model: Model) -> Array:
    """Return Newton's step in units of the model's rows, as far as the first bound in its way."""
    x, past = stencil.centre.x, 1 + ROUNDINGS * iterate.eps  # the projection then lands exactly
    slopes = jnp.where(jnp.abs(model.slopes) > iterate.noise / ROUNDINGS, model.slopes, 0)
    farthest = jnp.maximum(safe_divide(1, extent(model.frame, iterate.size)), 2)
    lengths = jnp.minimum(safe_divide(jnp.abs(slopes), _believed(model), jnp.inf), farthest)
    back = jnp.where(stencil.bounded, past * room(iterate.box, x, -model.frame), jnp.inf)
    newton = jnp.maximum(-jnp.sign(slopes) * lengths, -back)
    # Across a kink a short step only does harm, and would spoil a long one along it.
    beyond = jnp.any(stencil.paired & (jnp.abs(newton) > 1))
    newton = jnp.where(beyond & stencil.paired & (jnp.abs(newton) <= 1 / 2), 0, newton)
    return newton * jnp.minimum(past**2 * room(iterate.box, x, newton @ model.frame), 1)


def _aim(iterate: Iterate, probes: Probes) -> Probes:
    """Make the model of a complete stencil, and start along its Newton step."""
    stencil, first = probes.stencil, probes.rounds == 0
    model = conjugate(iterate, stencil)
    newton = _newton(iterate, stencil, model)
    step, reduction = newton @ model.frame, -newton @ model.slopes
    curved = stencil.paired & (jnp.max(jnp.abs(stencil.hessian), axis=1) > _MARGIN * iterate.noise)
    rough = jnp.where(first, stencil.rough, probes.rough)
    resolved = ~rough & jnp.all(~curved | (model.curvatures > _MARGIN * model.errors))
    explained = stencil.centre.value - iterate.best.value <= reduction + iterate.noise
    inside = jnp.abs(step) <= jnp.max(jnp.abs(stencil.frame), axis=0)
    lengths = jnp.diagonal(stencil.frame)
    return probes._replace(
        model=model,
        ray=Ray(step, reduction, jnp.ones_like(probes.rounds), stencil.centre.value),
        rounds=probes.rounds + 1,
        gradient=jnp.where(first, safe_divide(model.slopes, lengths), probes.gradient),
        level=jnp.where(first, jnp.all(stencil.level) & jnp.any(lengths != 0), probes.level),
        walled=probes.walled | stencil.walled,
        rough=rough,
        resolved=resolved,
        polished=resolved & explained & jnp.all(inside),
    )


def _stride(iterate: Iterate, probes: Probes, sample: Sample) -> Probes:
    """Go on along the ray; at its end, begin another round or finish."""
    ray, centre = probes.ray, probes.stencil.centre
    gains, gained = sample.value < ray.lowest - iterate.noise, ray.lowest < centre.value
    factor = jnp.where(gains, _STRIDE, 1 / _STRIDE).astype(ray.reduction.dtype)
    lowest = jnp.where(gains, sample.value, ray.lowest)
    onward = Ray(factor * ray.step, factor * ray.reduction, ray.tries + 1, lowest)
    goes_on = jnp.where(gains, gained | (ray.tries == 1), ~gained) & (ray.tries < _MAX_STRIDES)
    goes_on &= iterate.fraction(onward.step, onward.reduction) > iterate.tol

    reach = jnp.max(jnp.abs(probes.stencil.frame), axis=0)
    polished = probes.polished & jnp.all(jnp.abs(iterate.best.x - probes.origin.x) <= reach)
    lower = iterate.progress_from(probes.origin) > iterate.tol
    done = probes.resolved | (probes.rounds >= jnp.where(lower, _ROUNDS_IF_LOWER, _ROUNDS))
    # A search would leave that bound again, and the next test's step be cut as short.
    blocked = (
        lower & _meets_new_bound(iterate, centre.x, iterate.best.x) & (probes.faces < len(reach))
    )
    done &= ~blocked
    frame = jnp.where(
        blocked, jnp.diag(stencils.shortest_probe(iterate)), _next_frame(iterate, probes)
    )
    again = probes._replace(
        stencil=stencils.begin(iterate, frame, wary=probes.rough),
        rounds=jnp.where(blocked, 0, probes.rounds),
        faces=probes.faces + blocked,
        ray=ray._replace(tries=0 * ray.tries),
    )
    ended = select(done, probes._replace(polished=polished, done=done), again)
    return select(goes_on, probes._replace(ray=onward), ended)
