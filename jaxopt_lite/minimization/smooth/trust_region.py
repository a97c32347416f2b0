"""Trust-region methods: a model, its minimum within a radius, and a rule for the radius."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.linalg.cholesky import restricted
from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.minimization.smooth.method import SmoothMethod
from jaxopt_lite.steps.bounds import Bounded, step_within_bounds
from jaxopt_lite.steps.linesearch.rule import MAX_TRIALS
from jaxopt_lite.steps.trust_region import ACCEPTABLE, gain_ratio, length_along, next_radius
from jaxopt_lite.tracing.control import when

# How often a step is solved, each time with more variables stopped at their bounds.
_BOUND_PASSES = 3


class Region(NamedTuple):
    """The radius, the trial step's length and predicted reduction, and failures in a row."""

    radius: Array
    length: Array
    predicted: Array
    failures: Array


class Quadratic(NamedTuple):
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
    def quadratic(self, iterate: Iterate, model: Any) -> Quadratic:
        """Return the model at the current point."""

    def first_radius(self, iterate: Iterate, model: Quadratic) -> Array:
        """Return the radius at a start."""
        return jnp.asarray(self.radius, iterate.problem.dtype)

    def first_control(self, problem: Smooth) -> Region:
        """Return a blank region."""
        one = jnp.ones((), problem.dtype)
        return Region(one, one, one, jnp.zeros((), jnp.int32))

    def accept(self, problem: Smooth, control: Region, trial: Trial) -> tuple[Array, Region]:
        """Compare the decrease with the model's, and adapt the radius."""
        ratio = gain_ratio(-trial.change.actual, control.predicted)
        accepted = ratio > ACCEPTABLE
        return accepted, control._replace(
            radius=next_radius(control.radius, control.length, ratio),
            failures=jnp.where(accepted, 0, control.failures + 1),
        )

    def compute_step(self, iterate: Iterate, model: Any, control: Region) -> Step:
        """Minimise `g's + s'Hs / 2` within the radius and the box."""
        x, restart = iterate.point.x, iterate.move.restart

        def solve() -> tuple[Array, Region]:
            quadratic = self.quadratic(iterate, model)
            radius = jnp.where(restart, self.first_radius(iterate, quadratic), control.radius)
            if iterate.problem.request.box is None:
                s, length = quadratic.solve(iterate.gradient, iterate.free, radius)
                trial, predicted = x + s, _predict(iterate, quadratic, x + s)
            else:
                trial, predicted = _within_box(iterate, quadratic, radius)
                length = jnp.minimum(stable_norm((trial - x) / quadratic.scale), radius)
            return trial, Region(radius, length, predicted, jnp.where(restart, 0, control.failures))

        trial, region = when(~iterate.move.waiting, solve, (x, control))
        return Step(trial, region, stuck=~(region.predicted > 0) | (region.failures >= MAX_TRIALS))


def dense_model(
    hessian: Array, scale: Array, subproblem: Callable[[Array, Array, Array], Array]
) -> Quadratic:
    """Return a model whose steps come from `subproblem`, in units of `scale`."""
    scaled = scale[:, None] * hessian * scale[None, :]

    def solve(gradient: Array, free: Array, radius: Array) -> tuple[Array, Array]:
        step = subproblem(restricted(scaled, free), jnp.where(free, scale * gradient, 0), radius)
        return scale * step, stable_norm(step)

    return Quadratic(lambda v: hessian @ v, solve, scale)


def _predict(iterate: Iterate, quadratic: Quadratic, trial: Array) -> Array:
    s = trial - iterate.point.x
    return -s @ (iterate.gradient + quadratic.product(s) / 2)


def _within_box(iterate: Iterate, quadratic: Quadratic, radius: Array) -> Bounded:
    """Step within the bounds. The projected Cauchy point competes, which guarantees progress."""
    x, g, box = iterate.point.x, iterate.gradient, iterate.problem.request.box
    assert box is not None
    scaled = quadratic.scale * g
    far = box.project(x - radius * quadratic.scale * safe_divide(scaled, stable_norm(scaled)))
    leg = far - x
    length = length_along(-g @ leg, leg @ quadratic.product(leg), jnp.ones_like(radius))
    cauchy = jnp.where(length < 1, box.project(x + length * leg), far)
    predict = partial(_predict, iterate, quadratic)
    return step_within_bounds(
        box,
        x,
        iterate.free,
        lambda free, held: quadratic.solve(g + quadratic.product(held), free, radius)[0],
        predict,
        fallback=Bounded(cauchy, predict(cauchy)),
        passes=_BOUND_PASSES,
        reversible=iterate.problem.is_unrolled,
    )
