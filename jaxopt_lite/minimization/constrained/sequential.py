"""Methods that minimise `f + sum(psi(c))` within the box for a sequence of functions `psi`.

An iteration is one such minimization, by `descent`. The multipliers are the slopes of `psi`.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.probing import evened
from jaxopt_lite.minimization.constrained.descent import Search, descend, primal_dual_step
from jaxopt_lite.minimization.constrained.iteration import Attempt, ConstrainedMethod, Proposal
from jaxopt_lite.minimization.constrained.model import Model
from jaxopt_lite.minimization.constrained.position import ROUNDINGS, Position
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.tracing.control import select

_FIRST_WEIGHT = 10.0  # in units of the objective's and the rows' typical changes
_MAX_INNER = 60  # trials in one minimization
_MAX_FLAT = 2  # steps in it that promise no more than rounding
_INEXACT = 1e-3  # its tolerance, as a share of the other errors
_FUTILE = 0.9  # an iteration that leaves this share of the least violation so far is futile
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
        blur: The rounding error of the slopes of `psi`.
        trials: The trials in this minimization.
        flat: Its steps that promised no more than rounding.
        ceiling: The largest infeasibility to accept.
        least: The least infeasibility at which an iteration has ended.
        futile: The iterations since that fell.
    """

    stage: Stage
    search: Search
    blur: Array
    trials: Array
    flat: Array
    ceiling: Array
    least: Array
    futile: Array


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
    """A sequence of minimizations. Unless overridden, `psi` is the augmented Lagrangian's.

    Attributes:
        max_futile: After this many futile iterations in a row, restoration takes over.
    """

    steps_per_iteration: ClassVar[int] = _MAX_INNER + 1
    max_futile: ClassVar[int] = 6

    @abstractmethod
    def first_weight(self) -> float | None:
        """Return the first `Stage.weight` in the user's units, or `None` to scale the problem."""

    @abstractmethod
    def update(self, here: Position, stage: Stage) -> Stage:
        """Return the next stage, at the minimum of this one."""

    def stiffen(self, stage: Stage) -> Stage:
        """Return the stage to go on with if the descent runs away from the constraints."""
        return stage

    def slopes(self, problem: Constrained, stage: Stage, rows: Array, origin: Array) -> Array:
        """Return `psi'` at `rows`, on a step from where the rows are `origin`."""
        return quadratic_slope(problem, stage.y, stage.penalties, rows)

    def stiffness(self, here: Position, stage: Stage, slopes: Array) -> Array:
        """Return `psi''` at the position."""
        return jnp.where(here.problem.equal | (slopes > 0), stage.penalties, 0)

    def change(self, here: Position, stage: Stage, rows: Array) -> Array:
        """Return the change of `sum(psi)` from the position to `rows`."""
        before = here.model.constraints
        return quadratic_change(here.problem, stage.y, stage.penalties, before, rows)

    def default_maxiter(self, problem: Constrained) -> int:
        """Allow for the steps of restoration too, which count as iterations."""
        return 300

    def start(self, here: Position) -> Sequence:
        """Begin with zero multipliers."""
        model, scales, given = here.model, here.scales, self.first_weight()
        zeros, one = jnp.zeros_like(model.y), jnp.ones_like(model.value)
        units = (scales.objective, scales.weights) if given is None else (one, zeros + 1)
        stage = Stage(zeros, one * (given or _FIRST_WEIGHT), *units, model.constraints, zeros)
        if given is None and here.problem.matrix_free:
            # Among many inequalities, a stiff penalty lets each step settle only a few.
            sizes = evened(jnp.maximum(1 / scales.weights, jnp.abs(model.constraints)), zeros == 0)
            stage = stage._replace(weight=one, rows=1 / sizes)
        ceiling = _CEILING * jnp.maximum(here.infeasibility(model.constraints), len(zeros))
        search = Search.start(one.dtype)
        count = search.failures
        return Sequence(stage, search, zeros, count, count, ceiling, one * jnp.inf, count)

    def estimates(self, here: Position, own: Sequence, y: Array, constraints: Array) -> Array:
        """Return the slopes of `psi`. Within their rounding, Newton's prediction `y` is better."""
        slopes = self.slopes(here.problem, own.stage, constraints, here.model.constraints)
        return here.problem.excess(jnp.where(jnp.abs(y - slopes) <= own.blur, y, slopes))

    def accepts(self, here: Position, own: Sequence, trial: Model, rise: Array) -> Array:
        """Apply Armijo's rule, below a ceiling on the violation."""
        return self._descends(here, own, trial, rise) & (
            here.infeasibility(trial.constraints) <= own.ceiling
        )

    def _descends(self, here: Position, own: Sequence, trial: Model, rise: Array) -> Array:
        noise = here.scales.noise + jnp.sum(own.blur * here.scales.row_noise)
        return own.search.accepts(rise + self.change(here, own.stage, trial.constraints), noise)

    def propose(self, here: Position, own: Sequence, last: Attempt) -> tuple[Sequence, Proposal]:
        """Pass to the next stage if this one's minimum is found, and take a step of descent."""
        errors, rows, stage = last.errors, here.model.constraints, own.stage
        search = own.search.after(last.accepted)
        flat = own.flat + (~last.fresh & (jnp.abs(search.predicted) <= here.scales.noise))
        slack = _INEXACT * jnp.maximum(errors.feasibility, errors.complementarity)
        enough = jnp.maximum(last.tol, slack if self.first_weight() is None else 0)
        found = last.accepted & ~last.fresh & (errors.stationarity <= enough)
        done = found | (flat >= _MAX_FLAT) | search.exhausted | (own.trials >= _MAX_INNER)
        if self.first_weight() is None:
            boost = 10 ** jnp.minimum(last.detours, _MAX_BOOST).astype(rows.dtype)
            stage = stage._replace(weight=stage.weight * jnp.where(last.fresh, boost, 1))
        wild = ~last.accepted & self._descends(last.origin, own, last.trial, last.rise)
        stage = select(done, self.update(here, stage), select(wild, self.stiffen(stage), stage))
        largest = jnp.finfo(rows.dtype).eps ** -2
        stage = stage._replace(weight=lax.stop_gradient(jnp.minimum(stage.weight, largest)))

        slopes = self.slopes(here.problem, stage, here.live.constraints, rows)
        stiffness = lax.stop_gradient(self.stiffness(here, stage, slopes))
        search = search._replace(failures=jnp.where(done, 0, search.failures))
        search, x, y = descend(
            here, search, slopes, stiffness, here.scales.metric, primal_dual_step
        )

        infeasibility = here.infeasibility(rows)
        gained = (infeasibility < _FUTILE * own.least) | (errors.feasibility <= last.tol)
        futile = jnp.where(done & gained, 0, own.futile + done)
        sequence = Sequence(
            stage,
            search,
            ROUNDINGS * stiffness * here.scales.row_noise,
            jnp.where(done, 0, own.trials + 1),
            jnp.where(done, 0, flat),
            own.ceiling,
            jnp.where(
                done & gained, jnp.where(infeasibility > 0, infeasibility, jnp.inf), own.least
            ),
            futile,
        )
        return sequence, Proposal(x, y, futile >= self.max_futile, complete=done)
