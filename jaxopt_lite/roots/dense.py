"""The trust region of every method that holds a Jacobian as a matrix."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Method
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.roots.iteration import NO_GAIN, Move, NewtonLike, Plan, Point
from jaxopt_lite.roots.problem import MAX_DENSE, Equations
from jaxopt_lite.roots.scaling import Scaling
from jaxopt_lite.roots.steps import Model, dogleg
from jaxopt_lite.tracing.control import all_finite, select, when

# Below the first gain the radius shrinks, and above the second it grows.
_POOR_GAIN = 0.1
_GOOD_GAIN = 0.5


class Memory(NamedTuple):
    """What a dense method carries from step to step.

    Attributes:
        jacobian: The model's matrix, unless every point has its own.
        scaling: The units of the equations and of the variables.
        radius: The limit on the scaled step.
        length: The length of the last scaled step.
    """

    jacobian: Array | None
    scaling: Scaling
    radius: Array
    length: Array


@dataclass(frozen=True)
class DenseMethod(NewtonLike):
    """A Newton-like method that tries the full step, and bends a shorter one to the gradient."""

    def update(self, memory: Memory, move: Move) -> Any:
        """Return the model's matrix after a move, without evaluating the function."""
        return memory.jacobian

    def distrusts(self, gain: Array) -> Array:
        """Say whether to replace an inexact matrix by the Jacobian."""
        return gain < _POOR_GAIN

    def system(self, problem: Equations, scaling: Scaling, point: Point) -> tuple[Array, Any]:
        """Return the dimensionless equations, and their Jacobian if `point` has one."""
        jacobian = None if point.jacobian is None else scaling.weights[:, None] * point.jacobian
        return scaling.weights * point.values, jacobian

    def land(self, problem: Equations, scaling: Scaling, point: Point, step: Array) -> Array:
        """Return the point that a step leads to."""
        return point.x + step

    def prepare(self, problem: Equations) -> tuple[Method, Equations]:
        """Refuse bounds, and a system too large for a matrix."""
        if problem.layout.size > MAX_DENSE:
            raise ValueError(
                f"`method` {self.name!r} would form a Jacobian for {problem.layout.size:,} "
                f"variables; its limit is {MAX_DENSE:,}. Use `method='newton-krylov'`, which is "
                "matrix-free and takes no bounds."
            )
        return (self, problem) if problem.complementary else super().prepare(problem)

    def first_memory(self, x: Array) -> Memory:
        """Return placeholders, which the first step replaces."""
        jacobian = None if self.differentiates_trials else jnp.zeros((x.size, x.size), x.dtype)
        one = jnp.ones((), x.dtype)
        return Memory(jacobian, Scaling(*[jnp.ones_like(x)] * 3), one, one)

    def merit(self, problem: Equations, memory: Memory, point: Point) -> Array:
        """Return the norm of the dimensionless equations."""
        return stable_norm(self.system(problem, memory.scaling, point._replace(jacobian=None))[0])

    def weighted(self, memory: Memory, values: Array) -> Array:
        """Divide each equation by the size of its terms."""
        return memory.scaling.weights * values

    def plan(self, problem: Equations, last: Plan, move: Move) -> Plan:
        """Update the matrix, the scaling and the radius, and take the dogleg step."""
        memory, jacobian, exact, gain = last.memory, move.after.jacobian, jnp.array(True), move.gain
        if jacobian is None:
            exact = last.exact & ~move.accepted
            renew = move.afresh | (self.distrusts(gain) & ~exact)
            jacobian = when(
                renew,
                lambda: problem.jacobian(problem.values, move.after.x)[1],
                self.update(memory, move),
            )
            # The failure of a stale matrix says nothing against the radius.
            exact, gain = exact | renew, jnp.where(renew & ~last.exact, _POOR_GAIN, gain)
        point = move.after._replace(jacobian=jnp.where(jnp.isfinite(jacobian), jacobian, 0))

        scaling = memory.scaling.weighed(*lax.stop_gradient(point), move.afresh)
        residuals, matrix = self.system(problem, scaling, point)
        columns = lax.stop_gradient(stable_norm(matrix.T))
        measured = scaling.measured(columns, move.afresh)
        scaling = select(move.accepted | move.afresh, measured, scaling)
        radius = jnp.where(move.afresh, jnp.finfo(gain.dtype).max, _adapted(memory, gain))
        model = Model.of(residuals, matrix, columns, scaling.metric)

        trial, predicted, length = self._try(problem, scaling, point, model, radius)
        resting = problem.residuals(point.x, point.values) != point.values
        correction = jnp.where(resting, 0, model.to_step * model.newton)
        kept = None if memory.jacobian is None else point.jacobian
        memory = Memory(kept, scaling, radius, length)
        return Plan(trial, predicted, correction, exact, all_finite(jacobian), memory)

    def _try(
        self, problem: Equations, scaling: Scaling, point: Point, model: Model, radius: Array
    ) -> tuple[Array, Array, Array]:
        """Return the trial point, its predicted decrease, and the length of the step."""
        gradient = model.residuals @ model.matrix
        if problem.box is not None:
            held = jnp.logical_or(*problem.box.binding(point.x, gradient))
            gradient = jnp.where(held, 0, gradient)
        step, cauchy = dogleg(model.matrix, gradient, model.newton, safe_divide(radius, model.unit))

        def tried(step: Array) -> tuple[Array, Array]:
            trial = self.land(problem, scaling, point, model.to_step * step)
            taken = step if problem.box is None else safe_divide(trial - point.x, model.to_step)
            return trial, model.decrease(taken)

        choice = tried(step)
        if problem.box is not None:
            # The bounds may cut off all that made the dogleg descend. It still does up to the
            # first that it meets, which is often much further than steepest descent gets.
            steepest = tried(cauchy)
            shortened = tried(_share_inside(problem, point.x, model.to_step * step) * step)
            fallback = select(shortened[1] > steepest[1], shortened, steepest)
            choice = select(choice[1] < _POOR_GAIN * fallback[1], fallback, choice)
        return *choice, lax.stop_gradient(model.unit * stable_norm(step))


def _share_inside(problem: Equations, x: Array, step: Array) -> Array:
    """Return the share of a step that takes the first variable onto a bound that it is not on."""
    end = problem.project(x + step)
    cut = (end != x + step) & (end != x)
    return lax.stop_gradient(jnp.min(jnp.where(cut, safe_divide(end - x, step), 1)))


def _adapted(memory: Memory, gain: Array) -> Array:
    """Return the radius after a step that realised `gain` of its predicted decrease."""
    shrunk = jnp.fmin(memory.length, memory.radius) * jnp.where(
        gain <= NO_GAIN, 0.1, jnp.where(gain <= -1, 0.25, 0.5)
    )
    grown = jnp.where(gain > _GOOD_GAIN, jnp.fmax(memory.radius, 2 * memory.length), memory.radius)
    return jnp.where(gain < _POOR_GAIN, shrunk, grown)
