"""The iteration that all constrained methods share.

A step evaluates one trial point, keeps it or not, judges the result and plans the next trial. A
method supplies the keeping and the planning. Stopping and feasibility restoration are common.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.interface.status import RUNNING, Status, first_status
from jaxopt_lite.minimization.constrained.incumbent import Incumbent
from jaxopt_lite.minimization.constrained.model import Model, evaluate
from jaxopt_lite.minimization.constrained.optimality import Errors, Patience, is_adrift, measure
from jaxopt_lite.minimization.constrained.position import ROUNDINGS, Position, Scales
from jaxopt_lite.minimization.constrained.problem import Constrained, count
from jaxopt_lite.minimization.constrained.restoration import Restoration
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.tracing.control import all_finite, select, when
from jaxopt_lite.tracing.manual_axes import varying

# The largest dense problem: a step then takes seconds, and the Jacobian 256 MiB in float64.
MAX_VARIABLES, _MAX_JACOBIAN = 2000, 2**25

_PATIENCE = 3  # idle iterations after which rounding is taken to have the last word
_MAX_RESTARTS = 2  # of a method that is stuck at a feasible point
_MAX_DETOURS = 30  # restarts and restorations in all
_MAX_STANDSTILL = 12  # iterations in a row that move `x` by no more than rounding
_MAX_SHRINKAGE = 100.0  # of `x`, past which the weights and barriers of the start are set anew
_JITTER = 1000  # roundings of `x` that are no progress at an infeasible point


class Attempt(NamedTuple):
    """What came of the last trial.

    Attributes:
        accepted: Whether it is now the position.
        fresh: Whether the method has just started, so that there was no step to it.
        origin: The position from which it was tried.
        trial: The model there, or the position's own if it was not finite.
        rise: The change of the objective; infinite if the trial was not finite.
        errors: The position's errors in the KKT conditions.
        lenient: Those by the standard for an iteration that rounding has halted.
        detours: How often the method has been stuck.
    """

    accepted: Array
    fresh: Array
    origin: Position
    trial: Model
    rise: Array
    errors: Errors
    lenient: Errors
    tol: Array
    detours: Array

    @property
    def feasible(self) -> Array:
        """Whether the position meets the constraints, as far as rounding lets it."""
        return self.lenient.feasibility <= self.tol


class Proposal(NamedTuple):
    """The next trial.

    Attributes:
        stuck: Whether the method can do no more from here.
        complete: Whether the position ends an iteration; `None` if every accepted trial does.
        final: Whether to end the solve if stuck, and not to restore or restart.
    """

    x: Array
    y: Array
    stuck: Array
    complete: Array | None = None
    final: bool = False


class Course(NamedTuple):
    """What to evaluate next, and to what end. A `fresh` point is taken on trust."""

    x: Array
    y: Array
    fresh: Array
    restoring: Array


class Record(NamedTuple):
    """What tells a solve that is getting nowhere.

    Attributes:
        detours: The restarts and restorations so far.
        restarts: Those from a feasible point.
        standstill: The iterations in a row that moved `x` by no more than rounding.
        was_feasible: Whether any position was, which refutes a verdict of infeasibility.
        first_value: The objective at the start.
    """

    patience: Patience
    detours: Array
    restarts: Array
    standstill: Array
    was_feasible: Array
    first_value: Array

    @property
    def spent(self) -> Array:
        """Whether further detours are not worth their cost."""
        return (self.restarts > _MAX_RESTARTS) | (self.detours > _MAX_DETOURS)


class State(NamedTuple):
    """A solve in flight. `progress` is at the last iterate, and `own` belongs to the method."""

    progress: Progress
    best: Incumbent
    model: Model
    scales: Scales
    course: Course
    own: Any
    restoration: Restoration
    record: Record


@dataclass(frozen=True)
class ConstrainedMethod(MinimizeMethod):
    """A method for `minimize` with `eq` or `leq`."""

    takes_bounds: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    steps_per_iteration: ClassVar[int] = 8

    @abstractmethod
    def start(self, here: Position) -> Any:
        """Return the method's own state at the start, or after a restoration."""

    @abstractmethod
    def accepts(self, here: Position, own: Any, trial: Model, rise: Array) -> Array:
        """Say whether to move to a trial point, at which the objective is higher by `rise`."""

    @abstractmethod
    def propose(self, here: Position, own: Any, last: Attempt) -> tuple[Any, Proposal]:
        """Return the method's next state and trial."""

    def entry(self, problem: Constrained, x: Array, distance: Array | float) -> Array:
        """Return the point to start from, given one in the box and its infeasibility up to 1."""
        return x

    def estimates(self, here: Position, own: Any, y: Array, constraints: Array) -> Array:
        """Return the multipliers at a trial point, for which `y` were proposed."""
        return y

    def curvature(self, here: Position, trial: Model, fresh: Array) -> Any:
        """Return the Hessian to use at a trial point."""
        return trial.hessian

    def dense_size(self, request: Request) -> int:
        """Return the order of the largest matrix that a step factors."""
        return request.size

    def fits(self, request: Request) -> bool:
        """Say whether the matrices may be formed."""
        entries = request.size * (count(request.eq) + count(request.leq))
        return self.dense_size(request) <= MAX_VARIABLES and entries <= _MAX_JACOBIAN

    def formulate(self, request: Request) -> Constrained:
        """Return the dense problem, or refuse one that is too large."""
        self.check(request)
        if not self.fits(request):
            raise ValueError(
                f"`method` {self.name!r} would factor a matrix of order "
                f"{self.dense_size(request):,} for {request.size:,} variables and "
                f"{count(request.eq) + count(request.leq):,} constraints; its limits are order "
                f"{MAX_VARIABLES:,} and {_MAX_JACOBIAN:,} entries of the Jacobian. Use "
                "`method='augmented-lagrangian'`, which goes matrix-free."
            )
        return Constrained(request=request)

    def init(self, problem: Constrained) -> State:
        """Make the start the first trial point."""
        model = Model.blank(problem, self.entry(problem, problem.request.start, 1.0))
        scales = Scales.blank(model)
        shapes = jax.eval_shape(
            lambda *parts: self.start(Position(*varying(parts))), problem, model, scales
        )
        y = model.y if problem.guess is None else problem.guess
        zero = jnp.zeros((), jnp.int32)
        return State(
            Progress.start(model.x),
            Incumbent.blank(problem, model),
            model,
            scales,
            Course(model.x, y, jnp.asarray(True), jnp.asarray(False)),
            jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes),
            Restoration.blank(model),
            Record(
                Patience.start(problem.dtype), zero, zero, zero, jnp.asarray(False), model.value
            ),
        )

    def step(self, problem: Constrained, state: State, tol: Array) -> State:
        """Try the trial point, judge the position, and plan the next trial."""
        before, (_, _, fresh, restoring) = state.progress, state.course
        here, last = self._try(problem, state, tol)
        own, plan = self.propose(here, select(fresh, self.start(here), state.own), last)
        stepped = complete = last.accepted & ~fresh
        if plan.complete is not None:
            complete = jnp.where(restoring, stepped, plan.complete)
        record, stuck = _reviewed(state, here, last, plan, complete)
        course, restoration, hopeless = self._steer(here, state, last, plan, stuck)

        halted = (stuck | (record.patience.idle >= _PATIENCE)) & (last.lenient.worst <= tol)
        latest = Incumbent.at(here, select(halted, last.lenient, last.errors))
        infeasible = ~record.was_feasible & (last.lenient.feasibility > jnp.sqrt(tol))
        first, lost = before.nfev == 0, fresh & ~last.accepted
        passes = ~restoring & (latest.optimality <= tol)
        verdict = first_status(
            (lost & first, Status.NONFINITE),
            (passes & is_adrift(here, record.first_value, tol), Status.STALLED),
            (passes, Status.CONVERGED),
            (last.feasible & _runs_away(here), Status.UNBOUNDED),
            (hopeless & infeasible, Status.INFEASIBLE),
            (stuck & plan.final, Status.STALLED),
        )
        # A verdict is about the position. A solve that only gives up returns its best iterate.
        decided, given_up = verdict != RUNNING, hopeless | lost | record.spent
        status = first_status((decided, verdict), (given_up, Status.STALLED))
        shown = complete | first | decided | given_up
        latest = latest._replace(optimality=jnp.where(lost & first, jnp.inf, latest.optimality))
        best = select(decided | (shown & ~state.best.beats(latest, here)), latest, state.best)

        iterate = select(shown, (latest.x, latest.value, latest.optimality), before[:3])
        nit = before.nit + (shown & (complete | stepped))
        progress = Progress(*iterate, status, nit, before.nfev + 1)
        return State(progress, best, here.live, here.scales, course, own, restoration, record)

    def _try(self, problem: Constrained, state: State, tol: Array) -> tuple[Position, Attempt]:
        """Evaluate the trial point, and move there if the method or the restoration agrees."""
        x, y, fresh, restoring = state.course

        def multipliers(constraints: Array) -> Array:
            own = jnp.where(fresh, y, self.estimates(origin, state.own, y, constraints))
            return jnp.where(restoring, state.restoration.multipliers(problem, constraints), own)

        origin = Position(problem, state.model, state.scales)
        live, finite = evaluate(problem, x, (~restoring).astype(x.dtype), multipliers)
        live = select(finite, live, state.model)
        trial = lax.stop_gradient(live)
        live = live._replace(hessian=self.curvature(origin, trial, fresh | restoring))
        rise = jnp.where(finite, origin.rise(trial), jnp.inf)
        restored = state.restoration.accepts(origin, trial)
        better = jnp.where(restoring, restored, self.accepts(origin, state.own, trial, rise))
        accepted = finite & (fresh | better)
        here = Position(problem, select(accepted, live, state.model), state.scales)
        here.rescale(reweigh=fresh)
        errors, detours = measure(here, tol), state.record.detours
        return here, Attempt(accepted, fresh, origin, trial, rise, *errors, tol, detours)

    def _steer(
        self, here: Position, state: State, last: Attempt, plan: Proposal, stuck: Array
    ) -> tuple[Course, Restoration, Array]:
        """Pass between the method and restoration. Also say whether restoration has failed."""
        restoring, no = state.course.restoring, jnp.asarray(False)
        outdated = here.scales.extent > _MAX_SHRINKAGE * here.extent

        def detour() -> tuple[Course, Restoration, Array]:
            going, x, trusted, failed = state.restoration.propose(here, last.accepted)
            resume = last.feasible | outdated | (restoring & state.restoration.is_done(here))
            distance = jnp.minimum(here.infeasibility(here.model.constraints), 1)
            entry = self.entry(here.problem, here.live.x, distance)
            x = jnp.where(restoring & all_finite(x), x, here.live.x)
            y = jnp.where(restoring, 0, here.live.y)
            course = Course(jnp.where(resume, entry, x), y, resume | stuck | trusted, ~resume)
            begun = select(resume, state.restoration, state.restoration.begin(here))
            return course, select(restoring, going, begun), restoring & failed & ~resume

        onward = Course(plan.x, plan.y, no, no)
        return when(restoring | stuck | outdated, detour, (onward, state.restoration, no))

    def solution(self, problem: Constrained, state: State) -> Solution:
        """Return the best iterate."""
        return Solution(jnp.concatenate([state.best.x, state.best.y]), state.best.active)

    def optimality(self, state: State) -> Array:
        """Return the best iterate's."""
        return state.best.optimality


def _reviewed(
    state: State, here: Position, last: Attempt, plan: Proposal, complete: Array
) -> tuple[Record, Array]:
    """Return the record after a step, and whether the method needs a restart or a restoration."""
    record = state.record
    # At an infeasible point the multipliers explode, and amplify the rounding of the steps.
    roundings = jnp.where(last.feasible, ROUNDINGS, _JITTER)
    moved = last.accepted & ~here.is_negligible(here.model.x - last.origin.model.x, roundings)
    standstill = jnp.where(last.fresh | moved, 0, record.standstill + complete)
    stuck = plan.stuck | ~all_finite((plan.x, plan.y)) | (standstill >= _MAX_STANDSTILL)
    stuck &= ~state.course.restoring
    patience = record.patience.after(last.lenient.worst, here.model.value, last.tol)
    return Record(
        select(complete, patience, record.patience),
        record.detours + stuck,
        record.restarts + (stuck & last.feasible),
        standstill,
        record.was_feasible | (last.errors.feasibility <= last.tol),
        jnp.where(state.progress.nfev == 0, here.model.value, record.first_value),
    ), stuck


def _runs_away(here: Position) -> Array:
    """Say whether the objective is still falling beyond any size that a solution could have."""
    model, largest = here.model, float(jnp.finfo(here.model.x.dtype).max)
    far = min(1e20, largest**0.35) * jnp.maximum(1, jnp.abs(here.problem.request.x0).max())
    falling = (jnp.abs(model.x) > far) & (model.gradient * jnp.sign(model.x) < 0)
    return jnp.any(falling) | (model.value < -(largest**0.8))
