"""Trust-region methods: a model, its minimum within a radius, and a rule for the radius."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.linalg.definite import restricted
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.trust_subproblem import length_along
from jaxopt_lite.minimization.oracle import Operator, Point
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.smooth.iteration import Plan, Position, SmoothMethod
from jaxopt_lite.minimization.smooth.record import Move
from jaxopt_lite.steps.linesearch.rule import MAX_TRIALS
from jaxopt_lite.tracing.control import bounded_loop, select, when

# Shares of the predicted decrease: to keep a step, to keep the radius, and to double it.
_MIN_GAIN, _POOR_GAIN, _GOOD_GAIN = 1e-4, 0.25, 0.75
_SHRINK, _GROW = 0.25, 2.0
# How often a step is solved, each time with more variables stopped at their bounds.
_BOUND_PASSES = 3


class Region(NamedTuple):
    """The radius, the length and predicted change of the step on trial, and failures in a row."""

    radius: Array
    length: Array
    predicted: Array
    failures: Array


class Model(NamedTuple):
    """A quadratic model.

    Attributes:
        product: Multiplies by its Hessian.
        solve: `solve(gradient, free, radius)` returns a step in the free variables, and its length.
        scale: The unit of each variable.
    """

    product: Operator
    solve: Callable[[Array, Array, Array], tuple[Array, Array]]
    scale: Array


@dataclass(frozen=True, kw_only=True)
class TrustRegion(SmoothMethod):
    """A method that minimises a quadratic model near the point, and checks the gain."""

    takes_bounds: ClassVar[bool] = True

    radius: float = 1.0

    def __post_init__(self) -> None:
        require_between("radius", self.radius, 0, math.inf)

    @abstractmethod
    def model(self, position: Position, memory: Any) -> Model:
        """Return the model at the current point."""

    def first_radius(self, position: Position, model: Model) -> Array:
        """Return the radius at a start."""
        return jnp.asarray(self.radius, position.problem.dtype)

    def first_control(self, problem: Smooth) -> Region:
        """Return a blank region."""
        one = jnp.ones((), problem.dtype)
        return Region(one, one, -one, jnp.zeros((), jnp.int32))

    def judge(
        self, problem: Smooth, control: Region, move: Move, trial: Point
    ) -> tuple[Array, Region]:
        """Compare the decrease with the model's, and adapt the radius."""
        radius, length, predicted, failures = control
        accepted = move.change < _MIN_GAIN * jnp.minimum(predicted, 0)
        poor = ~accepted | (move.change > _POOR_GAIN * predicted)
        good = move.change < _GOOD_GAIN * predicted
        grown = jnp.where(good, jnp.maximum(radius, _GROW * length), radius)
        radius = jnp.where(poor, _SHRINK * jnp.minimum(length, radius), grown)
        return accepted, Region(radius, length, predicted, jnp.where(accepted, 0, failures + 1))

    def plan(self, position: Position, memory: Any, control: Region) -> Plan:
        """Minimise the model within the radius and the box."""
        x, request = position.point.x, position.problem.request

        def solve() -> tuple[Array, Region]:
            model = self.model(position, memory)
            radius = jnp.where(position.anew, self.first_radius(position, model), control.radius)
            if request.box is None:
                step, length = model.solve(position.gradient, position.free, radius)
                trial = x + step
                predicted = _predict(position, model, trial)
            else:
                trial, predicted, length = _within_box(position, model, radius)
            failures = jnp.where(position.anew, 0, control.failures)
            return trial, Region(radius, length, predicted, failures)

        trial, region = when(position.tried | position.anew, solve, (x, control))
        return Plan(trial, region, ~(region.predicted < 0) | (region.failures >= MAX_TRIALS))


def dense_model(
    hessian: Array, scale: Array, subproblem: Callable[[Array, Array, Array], Array]
) -> Model:
    """Return a model whose steps come from `subproblem`, in units of `scale`."""
    scaled = scale[:, None] * hessian * scale[None, :]

    def solve(gradient: Array, free: Array, radius: Array) -> tuple[Array, Array]:
        step = subproblem(restricted(scaled, free), jnp.where(free, scale * gradient, 0), radius)
        return scale * step, stable_norm(step)

    return Model(lambda v: hessian @ v, solve, scale)


def _predict(position: Position, model: Model, trial: Array) -> Array:
    step = trial - position.point.x
    return step @ (position.gradient + model.product(step) / 2)


def _within_box(position: Position, model: Model, radius: Array) -> tuple[Array, Array, Array]:
    """Return the best trial point found in the box, with its predicted change and length.

    A variable that a step takes out of the box stops at its bound, and the others are solved for
    again. The projected Cauchy point competes too, which guarantees progress.
    """
    x, project = position.point.x, position.problem.request.project

    def solve(state: Any) -> Any:
        best, free, stopped, _ = state
        gradient = position.gradient + model.product(stopped - x)
        step, length = model.solve(gradient, free, radius)
        aim = jnp.where(free, x + step, stopped)
        trial = project(aim)
        blocked = trial != aim
        predicted = _predict(position, model, trial)
        length = jnp.hypot(length, stable_norm((stopped - x) / model.scale))
        best = select(predicted <= best[1], (trial, predicted, jnp.minimum(length, radius)), best)
        return best, free & ~blocked, jnp.where(blocked, trial, stopped), jnp.any(blocked)

    scaled = model.scale * position.gradient
    far = project(x - radius * model.scale * safe_divide(scaled, stable_norm(scaled)))
    leg = far - x
    share = length_along(-position.gradient @ leg, leg @ model.product(leg), jnp.ones_like(radius))
    cauchy = jnp.where(share < 1, project(x + share * leg), far)
    best = (cauchy, _predict(position, model, cauchy), share * radius)
    first = (best, position.free, x, jnp.asarray(True))
    return bounded_loop(
        lambda state: state[3], solve, first, _BOUND_PASSES, position.problem.is_unrolled
    )[0]
