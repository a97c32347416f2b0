"""Methods that minimise `f + sum(psi(c))` within the box for a sequence of functions `psi`.

An iteration is one such minimization, by `descent`. The multipliers are the slopes of `psi`.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.core.tolerances import SUM_ROUNDINGS
from jaxopt_lite.linalg.probing import evened
from jaxopt_lite.minimization.constrained.descent import Search, descend, primal_dual_step
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.method import ConstrainedMethod
from jaxopt_lite.minimization.constrained.point import Point
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.tracing.control import select

_FIRST_WEIGHT = 10.0  # in units of the objective's and the rows' typical changes
_MAX_INNER = 60  # trials in one minimization
_MAX_FLAT = 2  # steps in it that promise no more than rounding
_INEXACT = 1e-3  # its tolerance, as a fraction of the other errors
_CEILING = 10.0  # a violation of so many times the first, or 1, shows too low a weight
_MAX_BOOST = 6  # restarts that each raise the first weight tenfold


class Stage(NamedTuple):
    """The function `psi` of one iteration.

    Attributes:
        y: The multipliers in it.
        weight: Its parameter: a penalty, the inverse of a barrier, or a step of the multipliers.
        objective: The unit of the objective; 1 if the user gave the weight.
        rows: The factors of the rows; likewise.
        reached: The rows where the last iteration ended.
        earlier: The multipliers of that iteration.
    """

    y: Array
    weight: Array
    objective: Array
    rows: Array
    reached: Array
    earlier: Array

    @property
    def penalties(self) -> Array:
        """The weight of each row's square, in the user's units."""
        return self.weight * self.objective * self.rows**2


class Sequence(NamedTuple):
    """A sequence in flight.

    Attributes:
        slope_noise: The rounding error of the slopes of `psi`.
        trials: The trials in this minimization.
        flat: Its steps that promised no more than rounding.
        ceiling: The largest infeasibility to accept.
    """

    stage: Stage
    search: Search
    slope_noise: Array
    trials: Array
    flat: Array
    ceiling: Array


def quadratic_slope(problem: Constrained, y: Array, weights: Array, rows: Array) -> Array:
    """Return the slopes of the augmented Lagrangian's terms (Rockafellar's, for inequalities)."""
    return problem.excess(y + weights * rows)


def quadratic_change(
    problem: Constrained, y: Array, weights: Array, before: Array, after: Array
) -> Array:
    """Return the change of those terms, without the cancellation of a difference of squares."""
    floor = jnp.where(problem.equal, -jnp.inf, -y / weights)
    before, after = jnp.maximum(before, floor), jnp.maximum(after, floor)
    return jnp.sum((after - before) * (y + weights * (after + before) / 2))


@dataclass(frozen=True)
class SequentialMethod(ConstrainedMethod):
    """A sequence of minimizations. Unless overridden, `psi` is the augmented Lagrangian's."""

    steps_per_iteration: ClassVar[int] = _MAX_INNER + 1
    max_iterations: ClassVar[int] = 300  # steps of restoration count too

    @abstractmethod
    def first_weight(self) -> float | None:
        """Return the first `Stage.weight` in the user's units, or `None` to scale the problem."""

    def update(self, iterate: Iterate, stage: Stage) -> Stage:
        """Return the next stage, at the minimum of this one."""
        return self.stiffen(stage)

    def stiffen(self, stage: Stage) -> Stage:
        """Return the stage to go on with if the descent runs away from the constraints."""
        return stage

    def slopes(self, problem: Constrained, stage: Stage, rows: Array, origin: Array) -> Array:
        """Return `psi'` at `rows`, on a step from where the rows are `origin`."""
        return quadratic_slope(problem, stage.y, stage.penalties, rows)

    def stiffness(self, iterate: Iterate, stage: Stage, slopes: Array) -> Array:
        """Return `psi''` at the iterate."""
        return jnp.where(iterate.problem.equal | (slopes > 0), stage.penalties, 0)

    def change(self, iterate: Iterate, stage: Stage, rows: Array) -> Array:
        """Return the change of `sum(psi)` from the iterate to `rows`."""
        before = iterate.point.constraints
        return quadratic_change(iterate.problem, stage.y, stage.penalties, before, rows)

    def first_control(self, iterate: Iterate) -> Sequence:
        """Begin with zero multipliers."""
        point, scales, given = iterate.point, iterate.scaling, self.first_weight()
        zeros, one = jnp.zeros_like(point.y), jnp.ones_like(point.value)
        units = (scales.objective, scales.weights) if given is None else (one, zeros + 1)
        stage = Stage(zeros, one * (given or _FIRST_WEIGHT), *units, point.constraints, zeros)
        if given is None and iterate.problem.matrix_free:
            # Among many inequalities, a stiff penalty lets each step settle only a few.
            sizes = evened(jnp.maximum(1 / scales.weights, jnp.abs(point.constraints)), zeros == 0)
            stage = stage._replace(weight=one, rows=1 / sizes)
        ceiling = _CEILING * jnp.maximum(iterate.infeasibility(point.constraints), len(zeros))
        search = Search.start(one.dtype)
        count = search.failures
        return Sequence(stage, search, zeros, count, count, ceiling)

    def multipliers_at(
        self, iterate: Iterate, control: Sequence, y: Array, constraints: Array
    ) -> Array:
        """Return the slopes of `psi`. Within their rounding, Newton's prediction `y` is better."""
        slopes = self.slopes(iterate.problem, control.stage, constraints, iterate.point.constraints)
        return iterate.problem.excess(
            jnp.where(jnp.abs(y - slopes) <= control.slope_noise, y, slopes)
        )

    def accept(
        self, problem: Constrained, control: Sequence, trial: Trial
    ) -> tuple[Array, Sequence]:
        """Apply Armijo's rule, below a ceiling on the violation."""
        origin, point, actual = trial.change
        accepted = self._descends(origin, control, point, actual)
        return accepted & (origin.infeasibility(point.constraints) <= control.ceiling), control

    def ends_iteration(self, iterate: Iterate, control: Sequence) -> Array:
        """An iteration is one minimization."""
        return (control.trials == 0) & ~iterate.move.waiting

    def _descends(self, iterate: Iterate, control: Sequence, trial: Point, actual: Array) -> Array:
        noise = iterate.scaling.noise + jnp.sum(control.slope_noise * iterate.scaling.row_noise)
        return control.search.accepts(
            actual + self.change(iterate, control.stage, trial.constraints), noise
        )

    def compute_step(self, iterate: Iterate, model: None, control: Sequence) -> Step:
        """Pass to the next stage if this one's minimum is found, and take a step of descent."""
        errors, rows, stage = iterate.errors, iterate.point.constraints, control.stage
        search = control.search.after(iterate.move.accepted)
        flat = control.flat + (
            ~iterate.move.restart & (jnp.abs(search.predicted) <= iterate.scaling.noise)
        )
        slack = _INEXACT * jnp.maximum(errors.feasibility, errors.complementarity)
        enough = jnp.maximum(iterate.tol, slack if self.first_weight() is None else 0)
        found = iterate.move.moved & (errors.stationarity <= enough)
        done = found | (flat >= _MAX_FLAT) | search.exhausted | (control.trials >= _MAX_INNER)
        if self.first_weight() is None:
            boost = 10 ** jnp.minimum(iterate.attempts, _MAX_BOOST).astype(rows.dtype)
            stage = stage._replace(weight=stage.weight * jnp.where(iterate.move.restart, boost, 1))
        runaway = ~iterate.move.accepted & self._descends(
            iterate.last.origin, control, iterate.last.point, iterate.last.actual
        )
        stage = select(
            done, self.update(iterate, stage), select(runaway, self.stiffen(stage), stage)
        )
        largest = jnp.finfo(rows.dtype).eps ** -2
        stage = stage._replace(weight=lax.stop_gradient(jnp.minimum(stage.weight, largest)))

        slopes = self.slopes(iterate.problem, stage, iterate.live.constraints, rows)
        stiffness = lax.stop_gradient(self.stiffness(iterate, stage, slopes))
        search = search._replace(failures=jnp.where(done, 0, search.failures))
        search, x, y = descend(
            iterate, search, slopes, stiffness, iterate.scaling.metric, primal_dual_step
        )

        noise = SUM_ROUNDINGS * stiffness * iterate.scaling.row_noise
        trials, flat = jnp.where(done, 0, control.trials + 1), jnp.where(done, 0, flat)
        sequence = Sequence(stage, search, noise, trials, flat, control.ceiling)
        return Step((x, y), sequence, stuck=jnp.asarray(False))
