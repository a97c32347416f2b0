"""What the methods for linear and quadratic programs share: keeping a point, and judging it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.convex.optimality import (
    certain,
    default_tolerance,
    farkas_error,
    measure,
    peak,
    ray_error,
)
from jaxopt_lite.convex.problem import QuadraticProblem
from jaxopt_lite.convex.qp import Point
from jaxopt_lite.core.control import all_finite, select
from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.linalg.norms import safe_divide


class Proposal(NamedTuple):
    """What an iteration has found. A method only proposes; `ConvexMethod.step` decides.

    Attributes:
        point: An estimate of the solution.
        certificate: Estimates of a ray of descent, `x`, and of Farkas multipliers, `z`.
        ripe: Whether to stop if the best point so far is optimal.
        stuck: Whether the method can do no more.
    """

    point: Point
    certificate: Point
    ripe: Array
    stuck: Array


class State(NamedTuple):
    """The best point so far, and the method's own state.

    Attributes:
        z: The multipliers at `progress.x`.
        doubts: The least errors so far of a ray and of Farkas multipliers.
        has_ray: Whether a ray is known, so that the method now only looks for a feasible point.
    """

    progress: Progress
    z: Array
    doubts: Array
    farkas: Array
    has_ray: Array
    own: Any


@dataclass(frozen=True)
class ConvexMethod(Method):
    """A method for linear or quadratic programs.

    Attributes:
        takes_start: Whether it can use a warm start.
    """

    takes_start: ClassVar[bool] = True

    @abstractmethod
    def begin(self, problem: QuadraticProblem) -> Any:
        """Return the method's own first state."""

    @abstractmethod
    def iterate(self, problem: QuadraticProblem, state: State, tol: Array) -> tuple[Any, Proposal]:
        """Return the method's next state and a `Proposal`."""

    def default_tol(self, dtype: Any) -> float:
        """Return 4e-10 in float64 and 7e-5 in float32."""
        return default_tolerance(dtype)

    def init(self, problem: QuadraticProblem) -> State:
        """Start with no point."""
        x, z = jnp.zeros_like(problem.form.q), jnp.zeros_like(problem.form.b)
        doubts = jnp.full(2, jnp.inf, x.dtype)
        return State(Progress.start(x), z, doubts, z, jnp.asarray(False), self.begin(problem))

    def step(self, problem: QuadraticProblem, state: State, tol: Array) -> State:
        """Iterate, keep the best point, and end on proof."""
        # A ray proves unboundedness only with a feasible point, which is sought without `q`.
        form = replace(problem.form, q=jnp.where(state.has_ray, 0, problem.form.q))
        problem, before = replace(problem, form=form), state.progress
        own, (point, certificate, ripe, stuck) = self.iterate(problem, state, tol)

        point = point._replace(z=jnp.where(form.equal | (form.unequal & (point.z > 0)), point.z, 0))
        violation, error = measure(form, point, problem.barrier)
        feasible = violation <= tol
        better = all_finite(point) & (
            (error <= jnp.maximum(before.optimality, tol)) | (state.has_ray & feasible)
        )
        x, z = select(better, (form.onto_bounds(point.x), point.z), (before.x, state.z))
        error = jnp.where(better, error, before.optimality)

        doubts = jnp.stack([ray_error(form, certificate.x), farkas_error(form, certificate.z)])
        farkas = jnp.where(doubts[1] < state.doubts[1], certificate.z, state.farkas)
        doubts = jnp.minimum(doubts, state.doubts)
        enough = jnp.where(stuck, default_tolerance(x.dtype) ** 0.75, certain(x.dtype))
        ray, infeasible = (doubts <= enough) & (error > tol)
        found_ray = ray & ~state.has_ray
        status = first_status(
            (state.has_ray & feasible, Status.UNBOUNDED),
            ((ripe | stuck) & (error <= tol), Status.CONVERGED),
            (infeasible, Status.INFEASIBLE),
            (stuck & ~found_ray, Status.STALLED),
        )
        value = form.objective(x) / problem.scaling.cost
        error = jnp.where(found_ray | (status == Status.UNBOUNDED.value), jnp.inf, error)
        progress = Progress(x, value, error, status, before.nfev, before.nfev + 1)
        own = select(found_ray, self.begin(problem), own)
        return State(progress, z, doubts, farkas, state.has_ray | ray, own)

    def solution(self, problem: QuadraticProblem, state: State) -> Solution:
        """Return the best point. If there is no feasible one, its multipliers are the proof."""
        form, infeasible = problem.form, state.progress.status == Status.INFEASIBLE.value
        farkas = jnp.where(form.equal | (form.unequal & (state.farkas > 0)), state.farkas, 0)
        z = jnp.where(infeasible, safe_divide(farkas, peak(farkas)), state.z)
        return Solution(jnp.concatenate([state.progress.x, form.by_side(z)]))
