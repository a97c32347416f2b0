"""Proximal steps on a function with kinks, each solved by cutting planes as far as it needs.

The objective may carry a ridge, `ridge * |x|^2 / 2`, which may change from one step to the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.nonsmooth.bundle import Bundle, Forecast, plane_error
from jaxopt_lite.minimization.nonsmooth.kinked import Kinked
from jaxopt_lite.minimization.nonsmooth.sizes import beside, local_sizes, runaway, start_size
from jaxopt_lite.minimization.oracle import Point
from jaxopt_lite.steps.bounds import free_variables, projected_gradient
from jaxopt_lite.tracing.control import all_finite, select

_FIRST_MOVE = 0.5  # as a fraction of the start's size
# Fractions of the predicted fall: with the first a trial becomes the centre, with the second the
# step doubles. A rejected trial's plane has to take away the third, or the same trial would come
# again.
_ENOUGH, _GOOD, _CUT = 0.1, 0.5, 0.3
_FLATTER = 0.9  # of the centre's slope: each such move lowers it, so that they cannot cycle
_OVERSHOT = 10  # a plane this many predicted falls below the centre was taken too far away
_NOISE = 4  # roundings of a value
_EXCUSED = 8  # times the root of the precision: what passes once the values have ceased to fall
_HIDDEN_NOISE = 1e3  # roundings of the largest value so far, which cancellation may have left


class Descent(NamedTuple):
    """A sequence of proximal steps in flight.

    Attributes:
        center: The last accepted point, without the ridge.
        bundle: The model.
        forecast: Its proximal step from the centre.
        step: The proximal parameter.
        steepest: The largest size of each entry of the subgradient, since the last look around.
        reach: The largest size that each variable has had.
        first_value: The objective at the start.
        magnitude: The size of the objective at and beside the start.
        noise: The rounding error that values near the centre have shown.
        idle: The evaluations since the objective last fell by more than its noise.
    """

    center: Point
    bundle: Bundle
    forecast: Forecast
    step: Array
    steepest: Array
    reach: Array
    first_value: Array
    magnitude: Array
    noise: Array
    idle: Array

    @classmethod
    def blank(cls, problem: Kinked) -> "Descent":
        """Return the state before the start is evaluated."""
        x = problem.request.start
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        bundle, forecast = (
            Bundle.blank(x, problem.request.box),
            Forecast(zeros, zero, zeros, zero, zero),
        )
        idle = jnp.zeros((), jnp.int32)
        return cls(
            Point(x, zero, zeros), bundle, forecast, zero + 1, zeros, abs(x), zero, zero, zero, idle
        )

    @property
    def lull(self) -> int:
        """How many idle evaluations suggest that the values are down to rounding."""
        return 10 + len(self.bundle.points.value)

    @property
    def is_stalled(self) -> Array:
        """Whether the whole model has been renewed several times in vain."""
        return self.idle > 8 * self.lull


def descend(
    problem: Kinked, state: Descent, nfev: Array, ridge: Array, first_step: Array | None = None
) -> tuple[Descent, Array, Array]:
    """Evaluate the forecast step, move there or refine the model, and forecast again.

    The first evaluation is at the start. The second, and one in each lull, only looks beside the
    centre. Returns the new state, whether the centre moved, and whether the trial was finite.
    """
    request, first, looking = problem.request, nfev == 0, (nfev == 1) | (state.idle == state.lull)
    trying = ~first & ~looking
    # With the pull, the projection lands exactly on the bounds.
    aim = state.center.x - state.step * (state.forecast.slope + state.forecast.pull)
    place = request.project(aim)
    trial = problem.evaluate(jnp.where(looking, beside(request, state.center.x), place))
    finite = all_finite(trial)
    trial = select(finite, trial, state.center)

    old, new, size = _ridged(state.center, ridge), _ridged(trial, ridge), _size(problem, state)
    predicted = state.step * state.forecast.slope @ state.forecast.slope + state.forecast.error
    reduction, noise = old.value - new.value, _noise(problem, state, ridge)
    # Where rounding hides the fall, only the slope can lead on to a smooth minimum.
    before, after = _steepness(problem, old), _steepness(problem, new)
    flatter = (jnp.abs(reduction) <= noise) & (after < _FLATTER * before)
    moved = trying & finite & (flatter | ((reduction > 0) & (reduction >= _ENOUGH * predicted)))
    step = jnp.where(finite, _adapted(state, old, new, predicted, noise, size), state.step / 4)
    if first_step is None:
        slope = jnp.where(free_variables(request.box, trial.x, trial.gradient), new.gradient, 0)
        first_step = safe_divide(_FIRST_MOVE * start_size(request), stable_norm(slope), 1)

    center, gained = select(first | moved, trial, state.center), moved & (reduction > noise)
    magnitude = jnp.abs(trial.value) + jnp.abs(trial.gradient) @ jnp.abs(trial.x)
    steepest = jnp.where(looking, jnp.abs(center.gradient), state.steepest)
    shown = jnp.where(trying, _shown_noise(problem, state, trial), 0)
    state = state._replace(
        center=center,
        bundle=select(finite, state.bundle.including(trial, center.x), state.bundle),
        step=jnp.where(first, first_step, jnp.where(trying, step, state.step)),
        steepest=jnp.maximum(steepest, jnp.abs(trial.gradient)),
        first_value=jnp.where(first, trial.value, state.first_value),
        reach=jnp.maximum(state.reach, jnp.abs(center.x)),
        magnitude=jnp.where(trying, state.magnitude, jnp.maximum(state.magnitude, magnitude)),
        noise=jnp.where(gained, 0, jnp.maximum(state.noise, shown)),
        idle=jnp.where(gained, 0, state.idle + 1),
    )
    return state, moved, finite


def planned(problem: Kinked, state: Descent, ridge: Array) -> Descent:
    """Forecast the next step."""
    points = jax.vmap(_ridged, (0, None))(state.bundle.points, ridge)
    bundle, forecast = state.bundle.forecast(
        points, _ridged(state.center, ridge), problem.request.box, state.step, _size(problem, state)
    )
    return state._replace(bundle=bundle, forecast=forecast)


def optimality(problem: Kinked, state: Descent, ridge: Array) -> tuple[Array, Array]:
    """Return how nearly subgradients close to the centre cancel, and the pull of the bounds.

    They have to cancel as a whole and in each variable. They are close if their points are, or
    if their planes all but touch the centre. At a smooth minimum they are all tiny, and rounding
    may keep them from cancelling: so after a lull they are compared with those a little way off.
    """
    request, forecast, center = problem.request, state.forecast, _ridged(state.center, ridge)

    def measured(steepness: Array, size: Array) -> Array:
        steepest = state.steepest + ridge * size
        whole = safe_divide(stable_norm(forecast.slope), steepness)
        each = jnp.max(safe_divide(jnp.abs(forecast.slope), steepest))
        error = jnp.maximum(forecast.error - _NOISE * _noise(problem, state, ridge), 0)
        error = safe_divide(error, steepness * size, error > 0)
        close = jnp.minimum(jnp.sqrt(error), forecast.spread / size + error)
        endless = runaway(request, center.x, forecast.slope, state.first_value - state.center.value)
        return jnp.minimum(jnp.max(jnp.stack([whole, each, close, endless])), 1)

    sizes = local_sizes(request, center.x)
    around = jnp.where(forecast.pull == 0, state.steepest, 0) + ridge * sizes
    loosely = measured(jnp.maximum(forecast.steepness, stable_norm(around)), stable_norm(sizes))
    excused = (state.idle > state.lull) & (loosely <= _EXCUSED * precision(ridge) ** 0.5)
    strictly = jnp.where(excused, 0, measured(forecast.steepness, _size(problem, state)))
    flat = jnp.all(~free_variables(request.box, center.x, center.gradient) | (center.gradient == 0))
    return jnp.where(flat, 0, strictly), jnp.where(flat, center.gradient, forecast.pull)


def _adapted(
    state: Descent, old: Point, new: Point, predicted: Array, noise: Array, size: Array
) -> Array:
    """Return the next proximal parameter (after Kiwiel, Mathematical Programming 46, 1990)."""
    step, steepness, reduction = state.step, state.forecast.steepness, old.value - new.value
    error = plane_error(new, old, size)
    useless = new.gradient @ (new.x - old.x) - error < -(1 - _CUT) * predicted
    shorter = (reduction < _ENOUGH * predicted) & (useless | (error > _OVERSHOT * predicted))
    adapted = jnp.where(
        reduction >= _GOOD * predicted, 2 * step, jnp.where(shorter, step / 2, step)
    )
    # A fall that rounding hides says nothing. Values resolve longer steps better, and the model's
    # own arithmetic shorter ones: the two meet where a step of one subgradient is as long as `x`.
    hidden = predicted <= _NOISE * (noise + precision(step) * (step * steepness) * steepness)
    return jnp.where(
        hidden, jnp.clip(safe_divide(size, steepness, step), step / 4, 4 * step), adapted
    )


def _steepness(problem: Kinked, point: Point) -> Array:
    return stable_norm(projected_gradient(problem.request.box, point.x, point.gradient))


def _noise(problem: Kinked, state: Descent, ridge: Array) -> Array:
    """Return the rounding error of a value near the centre."""
    center = _ridged(state.center, ridge)
    slope = projected_gradient(problem.request.box, center.x, center.gradient)
    terms = jnp.abs(state.center.value) + (center.value - state.center.value)
    return jnp.maximum(precision(terms) * (terms + jnp.abs(slope) @ jnp.abs(center.x)), state.noise)


def _shown_noise(problem: Kinked, state: Descent, trial: Point) -> Array:
    """Return by how much a short step's change lies outside what the slopes at its ends allow."""
    center, eps = state.center, precision(trial.x)
    move, change = trial.x - center.x, trial.value - center.value
    ends = jnp.stack([center.gradient @ move, trial.gradient @ move])
    excess = jnp.abs(change - jnp.clip(change, ends.min(), ends.max()))
    size = jnp.maximum(jnp.max(jnp.abs(center.x)), start_size(problem.request))
    short = jnp.max(jnp.abs(move)) <= eps ** (1 / 3) * size
    return jnp.where(short & (excess <= _HIDDEN_NOISE * eps * state.magnitude), excess, 0)


def _size(problem: Kinked, state: Descent) -> Array:
    """Return the size of `x`, with a floor for a solution at 0. At a start of 0 it is 1."""
    floor = jnp.where(jnp.any(state.reach > 0), precision(state.step) ** 0.5, 1)
    return jnp.maximum(stable_norm(state.center.x), floor * start_size(problem.request))


def _ridged(point: Point, ridge: Array) -> Point:
    x = point.x
    return Point(x, point.value + (ridge * x) @ x / 2, point.gradient + ridge * x)
