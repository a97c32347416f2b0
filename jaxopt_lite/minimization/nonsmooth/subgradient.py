"""The projected subgradient method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.registry import register
from jaxopt_lite.core.tolerances import ROUNDINGS, precision
from jaxopt_lite.interface.inputs import require_callable
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.nonsmooth.kinked import Kinked, KinkedMethod
from jaxopt_lite.minimization.nonsmooth.sizes import beside, start_size
from jaxopt_lite.minimization.oracle import Point
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.steps.bounds import free_variables, projected_gradient
from jaxopt_lite.tracing.control import all_finite, select
from jaxopt_lite.tracing.program import Program, trace

_FIRST_MOVE = 0.1  # as a fraction of the start's size
_SHRINK = 0.25  # of the length, from one stage to the next
_HELD_STEPS = 1000  # within a stage the length falls as 1 / sqrt(1 + steps / this)
_TIGHTER = 0.01  # the last stage spans this fraction of `tol`; a short step is cheap to ask for
_FINEST = 64  # roundings of `x`, below which a stage cannot be asked to stay
_BLUR = 1e-4


class Mixture(NamedTuple):
    """A convex combination of a stage's directions, each a subgradient over its norm.

    Attributes:
        direction: The combination, with the push of the bounds.
        pull: What the bounds took off it.
        weight: The same combination of the inverse norms.
    """

    direction: Array
    pull: Array
    weight: Array

    def shortened(self, other: "Mixture") -> "Mixture":
        """Return the shortest combination of the two (Gilbert, SIAM J. Control 4, 1966)."""
        towards = other.direction - self.direction
        fraction = jnp.clip(safe_divide(-self.direction @ towards, towards @ towards), 0, 1)
        return self.blended(other, fraction)

    def blended(self, other: "Mixture", fraction: Array) -> "Mixture":
        """Go a fraction of the way to the other."""
        return Mixture(*(a + fraction * (b - a) for a, b in zip(self, other, strict=True)))


class Stage(NamedTuple):
    """A run of steps, which ends when its directions cancel.

    Attributes:
        mixture: The shortest combination found. Alone it shrinks fast around a sharp minimum.
        mean: That of the latest directions, which shrinks as long as the steps go in circles.
        first: The first point.
        spread: The farthest that the others have been from it.
        lowest: The best of them.
        steps: Their number.
    """

    mixture: Mixture
    mean: Mixture
    first: Array
    spread: Array
    lowest: Point
    steps: Array


class State(NamedTuple):
    """A solve in flight.

    Attributes:
        progress: For the driver.
        point: The last finite iterate.
        best: The lowest one.
        place: Where to evaluate next.
        length: That of the stage's first step.
        growing: Whether every step so far has been a descent, and the length still doubles.
        stage: The present stage.
        steepest: The largest size that each entry of the subgradient has had.
        reach: Likewise, of `x`.
        first_value: The objective at the start.
    """

    progress: Progress
    point: Point
    best: Point
    place: Array
    length: Array
    growing: Array
    stage: Stage
    steepest: Array
    reach: Array
    first_value: Array


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class Subgradient(KinkedMethod):
    """Steps of diminishing length against a subgradient, projected into the box: `"subgradient"`.

    The steps need not descend, so the best point is kept. They come in stages: once a stage's
    directions cancel, it is circling a minimum, and the next takes shorter steps. Pick it for a
    rough minimum of a convex function with kinks in many variables of like units.

    `success` means that a convex combination of the unit subgradients at points within
    `tol / 100` of `x`, relative to its size, is no longer than `tol`. The default `tol` is 1e-3.
    A valley whose floor is less than `tol` times as steep as its walls can pass for a minimum.

    Attributes:
        schedule: `schedule(k)` is the length of step `k`, from 0, in place of the adaptive one.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> data = jnp.array([1.0, 2.0, 4.0, 8.0, 100.0])
        >>> median = jl.minimize(lambda m: jnp.abs(data - m).sum(), 0.0, method="subgradient")
        >>> print(f"{median.x:.3f} {median.success}")
        4.000 True

    References:
        N. Z. Shor, Minimization Methods for Non-Differentiable Functions, Springer, 1985.
    """

    name: ClassVar[str] = "subgradient"
    max_iterations: ClassVar[int] = 100_000  # convergence is sublinear
    steps_per_iteration: ClassVar[int] = 20

    schedule: Callable[[Array], Any] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.schedule is not None:
            require_callable("schedule", self.schedule)

    def trace_settings(
        self, request: Request, loss: Callable[..., Array], args: Any
    ) -> Program | None:
        """Trace the schedule."""
        if (schedule := self.schedule) is None:
            return None
        length = trace("schedule", lambda k: jnp.asarray(schedule(k), request.dtype), np.int32(0))
        if length.output.shape != ():
            raise ValueError(f"`schedule` must return one number, not shape {length.output.shape}.")
        return length

    def default_tol(self, dtype: Any) -> float:
        """Ask for what some thousand steps can reach: the work grows at least as `1 / tol`."""
        return 1e-3

    def init(self, problem: Kinked) -> State:
        """Make the start the first point to evaluate."""
        x = problem.request.start
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        point = Point(x, zero + jnp.inf, zeros)
        blank = Mixture(zeros, zeros, zero)
        stage = Stage(blank, blank, x, zero, point, jnp.zeros((), jnp.int32))
        length, yes = _FIRST_MOVE * start_size(problem.request), jnp.asarray(True)
        return State(Progress.start(x), point, point, x, length, yes, stage, zeros, abs(x), zero)

    def step(self, problem: Kinked, state: State, tol: Array) -> State:
        """Evaluate the iterate and step on. The second evaluation only looks beside the start."""
        request, nfev = problem.request, state.progress.nfev
        trial = problem.evaluate(jnp.where(nfev == 1, beside(request, request.start), state.place))
        finite = all_finite((trial, stable_norm(trial.gradient) ** 1.1))  # 1 / norm has to exist
        steepest = jnp.maximum(state.steepest, jnp.where(finite, jnp.abs(trial.gradient), 0))
        # Past the edge of the domain, go half as far.
        retreat = state._replace(
            place=(state.point.x + state.place) / 2,
            length=state.length / 2,
            growing=jnp.asarray(False),
        )
        after = self._advance(problem, state._replace(steepest=steepest), trial, tol)
        after = select(nfev == 1, state, select(finite, after, retreat))
        status = first_status(
            ((nfev == 0) & ~finite, Status.NONFINITE), (True, after.progress.status)
        )
        progress = after.progress._replace(status=status, nfev=nfev + 1)
        return after._replace(progress=progress, steepest=steepest)

    def solution(self, problem: Kinked, state: State) -> Solution:
        """Return the best point."""
        mixture = state.stage.mixture
        pull = safe_divide(mixture.pull, mixture.weight)
        return problem.solution(state.progress, state.reach, pull, _BLUR)

    def _advance(self, problem: Kinked, state: State, point: Point, tol: Array) -> State:
        request, first, stage = problem.request, state.progress.nfev == 0, state.stage
        nit, best = state.progress.nit + ~first, _lower(point, state.best)
        growing = state.growing & (point.value <= state.best.value)
        base = jnp.where(growing & ~first, 2 * state.length, state.length)
        length = base / jnp.sqrt(1 + stage.steps.astype(base.dtype) / _HELD_STEPS)
        length = length if problem.settings is None else problem.settings(nit)

        place, mixture, flat = _project(request, point, length)
        fresh = (stage.steps == 0) | flat
        origin = jnp.where(fresh, point.x, stage.first)
        # The mean starts afresh at each power of two, to forget the way to the circle.
        since = stage.steps + 2 - (1 << (31 - lax.clz(stage.steps + 1)))
        mean = stage.mean.blended(mixture, 1 / since.astype(length.dtype))
        stage = Stage(
            select(fresh, mixture, stage.mixture.shortened(mixture).shortened(mean)),
            mean,
            origin,
            jnp.where(fresh, 0, jnp.maximum(stage.spread, jnp.max(jnp.abs(point.x - origin)))),
            select(fresh, point, _lower(point, stage.lowest)),
            stage.steps + 1,
        )

        first_value = jnp.where(first, point.value, state.first_value)
        left = _left(stage.mixture, state.steepest)
        cancelled = left <= tol
        # On a function that is not convex, the steps may have left a lower basin behind.
        slack = stable_norm(point.gradient) * (stage.spread + length) * len(point.x) ** 0.5
        slack += tol**2 * (first_value - best.value) + ROUNDINGS * precision(tol) * abs(best.value)
        strayed = stage.lowest.value > best.value + slack
        optimality = jnp.where(flat, 0, jnp.maximum(left, _extent(request, stage, tol)))
        converged = (optimality <= tol) & ~strayed
        lost = length <= precision(tol) * _size(request, point.x, tol) / _FINEST
        status = first_status(
            (converged, Status.CONVERGED),
            (problem.is_unbounded(point, first_value - point.value), Status.UNBOUNDED),
            (~(length >= 0), Status.INVALID_INPUT),
            (lost & ~growing, Status.STALLED),
        )
        shown = select(converged, stage.lowest, best)
        return state._replace(
            progress=Progress(shown.x, shown.value, optimality, status, nit, state.progress.nfev),
            point=point,
            best=best,
            place=jnp.where(cancelled & strayed, best.x, place),
            length=jnp.where(cancelled, _SHRINK * length, base),
            growing=growing & ~cancelled,
            stage=stage._replace(steps=jnp.where(cancelled, 0, stage.steps)),
            reach=jnp.maximum(state.reach, jnp.abs(point.x)),
            first_value=first_value,
        )


def _project(request: Request, point: Point, length: Array) -> tuple[Array, Mixture, Array]:
    """Return the end of a step, its direction, and whether the subgradient leaves none."""
    norm = stable_norm(projected_gradient(request.box, point.x, point.gradient))
    weight = safe_divide(1, norm, 1)
    aim = point.x - length * (weight * point.gradient)
    place = request.project(aim)
    clipped = (place != aim) | ~free_variables(request.box, point.x, point.gradient)
    direction = jnp.where(clipped, (point.x - place) / length, weight * point.gradient)
    return place, Mixture(direction, weight * point.gradient - direction, weight), norm == 0


def _left(mixture: Mixture, steepest: Array) -> Array:
    """Return the mixture's length or, if larger, any entry over the most that it has been."""
    each = jnp.max(safe_divide(jnp.abs(mixture.direction), mixture.weight * steepest))
    return jnp.minimum(jnp.maximum(stable_norm(mixture.direction), each), 1)


def _extent(request: Request, stage: Stage, tol: Array) -> Array:
    """Return the stage's spread, as a fraction of both the size of `x` and the way gone."""
    x = stage.lowest.x
    size, way = _size(request, x, tol), jnp.max(jnp.abs(x - request.start))
    extent = safe_divide(stage.spread, jnp.minimum(_TIGHTER * size, way), 1)
    return jnp.where(stage.spread <= _FINEST * precision(tol) * size, 0, jnp.minimum(extent, 1))


def _size(request: Request, x: Array, tol: Array) -> Array:
    return jnp.maximum(jnp.max(jnp.abs(x)), tol**2 * start_size(request))


def _lower(new: Point, old: Point) -> Point:
    return select(new.value <= old.value, new, old)
