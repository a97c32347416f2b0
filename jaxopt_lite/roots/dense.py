"""Powell's hybrid method: the trust region of every method that holds a Jacobian as a matrix."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Method
from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.linalg.linearized import solve_square
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.roots.method import Iterate, NewtonLike, Point
from jaxopt_lite.roots.problem import MAX_DENSE, Equations
from jaxopt_lite.steps.bounds import projected_gradient
from jaxopt_lite.steps.scaling import column_scale
from jaxopt_lite.steps.trust_region import (
    ACCEPTABLE,
    POOR,
    dogleg,
    least_squares_cauchy,
    next_radius,
)
from jaxopt_lite.tracing.control import all_finite, select, when

# Weights are left alone until they are off by this factor: under a norm that kept changing,
# steps that each lower it could go in circles.
_DRIFT = 1e3


class Linearization(NamedTuple):
    """The linear model, and the units that make the iterates independent of the user's.

    Attributes:
        jacobian: Its matrix, unless every point has its own.
        exact: Whether that is the Jacobian at the iterate.
        sizes: The largest size that each variable has had.
        weights: For each equation, one over the size of its terms.
        scale: `D`, from the columns of the weighted Jacobian.
    """

    jacobian: Array | None
    exact: Array
    sizes: Array
    weights: Array
    scale: Array


class Region(NamedTuple):
    """The radius, the length `|D s|` of the step on trial, and what `NewtonLike` reads."""

    radius: Array
    length: Array
    newton: Array
    predicted: Array
    exact: Array
    finite: Array


@dataclass(frozen=True)
class DenseMethod(NewtonLike):
    """A Newton-like method that tries the full step, and bends a shorter one to the gradient."""

    def accept(self, problem: Equations, control: Region, trial: Trial) -> tuple[Array, Region]:
        """Keep a step that gains. The failure of a stale matrix says nothing against the radius."""
        ratio = trial.change.ratio
        radius = next_radius(control.radius, control.length, ratio)
        radius = jnp.where(self.distrusts(ratio) & ~control.exact, control.radius, radius)
        return ratio > ACCEPTABLE, control._replace(radius=radius)

    def update_model(self, iterate: Iterate, model: Linearization) -> Linearization:
        """Bring the matrix and the units up to date."""
        problem, point, move = iterate.problem, iterate.point, iterate.move
        if model.jacobian is not None:
            exact = model.exact & ~move.accepted
            renew = move.restart | (self.distrusts(move.trial.change.ratio) & ~exact)
            jacobian = when(
                renew,
                lambda: problem.jacobian(problem.values, point.x)[1],
                self.update_jacobian(iterate, model),
            )
            model = model._replace(jacobian=jacobian, exact=exact | renew)
        point = lax.stop_gradient(_with_matrix(point, model))
        model = _weighed(model, point, move.restart)
        columns = lax.stop_gradient(stable_norm(self.system(problem, model, point)[1].T))
        return model._replace(scale=column_scale(model.scale, columns, move.accepted, move.restart))

    def compute_step(self, iterate: Iterate, model: Linearization, control: Region) -> Step:
        """Take the dogleg step for `|F + J s|`, scaled so that `|F| = 1` in a round region."""
        problem, point = iterate.problem, _with_matrix(iterate.point, model)
        radius = jnp.where(iterate.move.restart, jnp.finfo(problem.dtype).max, control.radius)
        F, J = self.system(problem, model, point)
        unit, columns = lax.stop_gradient((stable_norm(F), stable_norm(J.T)))
        F, J = safe_divide(F, unit), safe_divide(J, columns[None, :])
        fading, to_step = safe_divide(columns, model.scale), safe_divide(unit, model.scale)
        newton, J = safe_divide(solve_square(J, -F), fading), J * fading[None, :]

        gradient = projected_gradient(problem.box, point.x, F @ J)
        cauchy = least_squares_cauchy(lambda v: J @ v, gradient, safe_divide(radius, unit))
        s = dogleg(cauchy, newton, safe_divide(radius, unit))

        def tried(s: Array) -> tuple[Array, Array]:
            x = self.land(problem, model, point, to_step * s)
            change = J @ (s if problem.box is None else safe_divide(x - point.x, to_step))
            return x, lax.stop_gradient(-change @ (2 * F + change))

        x, predicted = tried(s)
        if problem.box is not None:
            # The bounds may cut off all that made the dogleg descend. It still does up to the
            # first that it meets, which is often much further than steepest descent gets.
            steepest, short = tried(cauchy), tried(_to_bound(problem, point.x, to_step * s) * s)
            fallback = select(short[1] > steepest[1], short, steepest)
            x, predicted = select(predicted < fallback[1] / 10, fallback, (x, predicted))
        region = Region(
            radius=radius,
            length=lax.stop_gradient(unit * stable_norm(s)),
            newton=jnp.where(iterate.residuals != point.values, 0, to_step * newton),
            predicted=predicted,
            exact=model.exact,
            finite=all_finite(model.jacobian),
        )
        return Step(x, region, iterate.is_stuck)

    def jacobian(self, point: Point, model: Linearization) -> Array | None:
        """Return the model's matrix, if the point has none."""
        return _with_matrix(point, model).jacobian

    def update_jacobian(self, iterate: Iterate, model: Linearization) -> Any:
        """Return the model's matrix after a step, without evaluating the function."""
        return model.jacobian

    def distrusts(self, ratio: Array) -> Array:
        """Say whether to replace an inexact matrix by the Jacobian."""
        return ratio < POOR

    def system(self, problem: Equations, model: Linearization, point: Point) -> tuple[Array, Any]:
        """Return the dimensionless equations, and their Jacobian if `point` has one."""
        jacobian = None if point.jacobian is None else model.weights[:, None] * point.jacobian
        return model.weights * point.values, jacobian

    def land(self, problem: Equations, model: Linearization, point: Point, step: Array) -> Array:
        """Return the point that a step leads to."""
        return point.x + step

    def merit(self, problem: Equations, model: Linearization, point: Point) -> Array:
        """Return the norm of the dimensionless equations."""
        return stable_norm(self.system(problem, model, point._replace(jacobian=None))[0])

    def weighted(self, model: Linearization, values: Array) -> Array:
        """Divide each equation by the size of its terms."""
        return model.weights * values

    def prepare(self, problem: Equations) -> tuple[Method, Equations]:
        """Refuse bounds, and a system too large for a matrix."""
        if problem.layout.size > MAX_DENSE:
            raise ValueError(
                f"`method` {self.name!r} would form a Jacobian for {problem.layout.size:,} "
                f"variables; its limit is {MAX_DENSE:,}. Use `method='newton-krylov'`, which is "
                "matrix-free and takes no bounds."
            )
        return (self, problem) if problem.complementary else super().prepare(problem)

    def blank(self, x: Array) -> tuple[Linearization, Region]:
        """Return placeholders, which the first step replaces."""
        jacobian = None if self.differentiates_trials else jnp.zeros((x.size, x.size), x.dtype)
        ones, one, yes = jnp.ones_like(x), jnp.ones((), x.dtype), jnp.asarray(True)
        return Linearization(jacobian, yes, ones, ones, ones), Region(one, one, ones, one, yes, yes)


def _with_matrix(point: Point, model: Linearization) -> Point:
    if model.jacobian is None:
        return point
    return point._replace(jacobian=jnp.where(jnp.isfinite(model.jacobian), model.jacobian, 0))


def _weighed(model: Linearization, point: Point, restart: Array) -> Linearization:
    """Update the sizes, and the weights `1 / (|F| + |J| sizes)`."""
    assert point.jacobian is not None
    x, F, J = jnp.abs(point.x), jnp.abs(point.values), jnp.abs(point.jacobian)
    # A start at 0 has no size. The least change that would cancel a residual stands in.
    guess = jnp.maximum(x, safe_divide(1, jnp.max(safe_divide(J, F[:, None]), axis=0)))
    guess = jnp.where((guess > 0) & (guess < jnp.inf), guess, 1)
    sizes = jnp.where(restart, guess, jnp.maximum(model.sizes, x))
    terms, tiny = F + J @ sizes, jnp.finfo(x.dtype).tiny
    wanted = jnp.where(terms > 0, 1 / jnp.clip(terms, tiny, 1 / tiny), model.weights)
    weights = jnp.where(restart, wanted, jnp.clip(model.weights, wanted / _DRIFT, wanted * _DRIFT))
    return model._replace(sizes=sizes, weights=weights)


def _to_bound(problem: Equations, x: Array, step: Array) -> Array:
    """Return the step length that takes the first variable onto a bound that it is not on."""
    end = problem.project(x + step)
    cut = (end != x + step) & (end != x)
    return lax.stop_gradient(jnp.min(jnp.where(cut, safe_divide(end - x, step), 1)))
