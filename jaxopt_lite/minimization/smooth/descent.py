"""Line-search methods: a direction times a rule for its length."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.monitor import Limits
from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.minimization.smooth.method import SmoothMethod
from jaxopt_lite.steps.linesearch.rule import LineSearch, Sample, Search
from jaxopt_lite.tracing.control import all_finite, select, when

_FIRST_STEP = 0.5  # no variable changes by more than this fraction of its size
_GROWTH = 4.0  # of the rate, where the last move met no positive curvature


class Line(NamedTuple):
    """The line being searched.

    Attributes:
        direction: As the method's formula gives it.
        unit: The multiple of it that the search calls length 1.
        rate: A good multiple of the gradient: the inverse of the last move's curvature.
        search: The state of the search.
    """

    direction: Array
    unit: Array
    rate: Array
    search: Search


@dataclass(frozen=True, kw_only=True)
class Descent(SmoothMethod):
    """A method that searches along a direction, or along its projection into the box."""

    line_search: LineSearch

    def __post_init__(self) -> None:
        if not isinstance(self.line_search, LineSearch):
            raise TypeError(
                f"`line_search` must be an instance such as `StrongWolfe()` or `Armijo()`, not "
                f"{self.line_search!r}."
            )

    @abstractmethod
    def direction(self, iterate: Iterate, model: Any, last: Line) -> Array:
        """Return the direction from a new point. `last.rate` is already up to date."""

    def unit(self, iterate: Iterate, direction: Array, rate: Array) -> Array:
        """Return the multiple of the direction to try first."""
        return jnp.ones_like(rate)

    def insists_on_descent(self) -> bool:
        """Say whether the gradient replaces a direction that does not point downhill."""
        return self.line_search.is_adaptive

    def limits(self, nit: Array) -> Limits:
        """Keep a fixed step in the user's units."""
        limits = super().limits(nit)
        return limits if self.line_search.is_adaptive else limits._replace(restarts=0)

    def first_control(self, problem: Smooth) -> Line:
        """Return a blank line."""
        zero = jnp.zeros((), problem.dtype)
        return Line(jnp.zeros_like(problem.request.x0), zero, zero, self.line_search.begin(zero))

    def accept(self, problem: Smooth, control: Line, trial: Trial) -> tuple[Array, Line]:
        """Hand the trial to the line search."""
        path, bent = control.unit * control.direction, jnp.asarray(False)
        if problem.request.box is not None:
            stopped = _is_stopped(problem, trial.point.x, path)
            path, bent = jnp.where(stopped, 0, path), jnp.any(stopped)
        change, slope = trial.change, trial.point.gradient @ path
        sample = Sample(control.search.length, change.actual, slope, change.linear, bent)
        accepted, search = self.line_search.advance(control.search, sample)
        return accepted, control._replace(search=search)

    def compute_step(self, iterate: Iterate, model: Any, control: Line) -> Step:
        """Choose a direction if the point is new, and go along it as far as the search says."""
        fresh = iterate.move.moved | iterate.move.restart
        line = when(fresh, lambda: self._begin(iterate, model, control), control)
        x = iterate.point.x
        trial = iterate.problem.request.project(
            x + line.search.length * (line.unit * line.direction)
        )
        return Step(trial, line, line.search.is_bracketed & jnp.all(trial == x))

    def _begin(self, iterate: Iterate, model: Any, last: Line) -> Line:
        rate = gradient_rate(iterate, last.rate)
        direction = self.direction(iterate, model, last._replace(rate=rate))
        if iterate.problem.request.box is not None:
            stopped = _is_stopped(iterate.problem, iterate.point.x, direction)
            direction = jnp.where(stopped, 0, direction)
        usable = all_finite(direction) & jnp.any(direction != 0)
        if self.insists_on_descent():
            usable &= iterate.gradient @ safe_divide(direction, stable_norm(direction)) < 0
        direction = select(usable, direction, steepest(iterate))
        unit = jnp.where(usable, self.unit(iterate, direction, rate), rate)
        unit = unit if self.line_search.is_adaptive else jnp.ones_like(unit)
        return Line(
            direction, unit, rate, self.line_search.begin(iterate.gradient @ (unit * direction))
        )


def steepest(iterate: Iterate) -> Array:
    """Return the direction of steepest descent."""
    return -iterate.scale * (iterate.scale * iterate.gradient)


def gradient_rate(iterate: Iterate, last: Array) -> Array:
    """Return `s'y / y'y` (Barzilai and Borwein), or at a start a rate that suits the sizes."""
    y = jnp.where(iterate.free, iterate.y, 0)
    length = stable_norm(iterate.scale * y)
    secant = safe_divide(iterate.s @ safe_divide(y, length), length)
    first = safe_divide(_FIRST_STEP, jnp.max(jnp.abs(steepest(iterate)) / iterate.size))
    return jnp.where(iterate.move.restart, first, jnp.where(secant > 0, secant, _GROWTH * last))


def gradient_unit(iterate: Iterate, direction: Array, rate: Array) -> Array:
    """Return the best multiple of a direction, if the curvature along it is `1 / rate`."""
    length = stable_norm(direction / iterate.scale)
    return rate * safe_divide(-iterate.gradient @ safe_divide(direction, length), length)


def _is_stopped(problem: Smooth, x: Array, direction: Array) -> Array:
    box = problem.request.box
    assert box is not None
    return ((x <= box.lower) & (direction < 0)) | ((x >= box.upper) & (direction > 0))
