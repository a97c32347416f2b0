"""The iteration that all smooth methods share. They differ in how they choose the trial point."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.minimization.oracle import Point, evaluate, free_variables, typical_size
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.smooth.audit import Audit, judge_by_audit
from jaxopt_lite.minimization.smooth.origin import Origin
from jaxopt_lite.minimization.smooth.record import ROUNDINGS, Move, Record, measure, precision
from jaxopt_lite.minimization.smooth.stopping import Scene, Verdict, is_unbounded, judge_by_hessian
from jaxopt_lite.tracing.control import all_finite, select


class Position(NamedTuple):
    """Where a method plans from.

    Attributes:
        problem: The oracle.
        point: The current point.
        free: The variables that no bound holds back.
        gradient: The gradient in those, and zero in the others.
        size: A typical size of each variable.
        move: From the previous point to the last trial.
        tried: Whether that trial was one that the method had planned.
        moved: Whether it was accepted too, and is now `point`.
        anew: Whether to forget all that was learned: at the start, and after a stall.
        relative: Whether to measure steps by `size`. Each stall switches this.
        gain: The fall of the objective so far.
        nit: The number of iterations so far.
    """

    problem: Smooth
    point: Point
    free: Array
    gradient: Array
    size: Array
    move: Move
    tried: Array
    moved: Array
    anew: Array
    relative: Array
    gain: Array
    nit: Array

    @property
    def scale(self) -> Array:
        """The unit in which to measure each variable."""
        return jnp.where(self.relative, self.size, 1)


class Plan(NamedTuple):
    """A method's next trial point, its step control, and whether it has no step left to try."""

    trial: Array
    control: Any
    stuck: Array


class Restarts(NamedTuple):
    """The fresh starts after stalls: if one is due, their number, and how the last ones fared."""

    due: Array
    number: Array
    in_vain: Array
    value: Array


class State(NamedTuple):
    """A minimization in flight. `best` is what a failed solve returns, with its value."""

    progress: Progress
    point: Point
    best: tuple[Array, Array]
    record: Record
    memory: Any
    plan: Plan
    restarts: Restarts
    audit: Audit | None
    origin: Origin


@dataclass(frozen=True)
class SmoothMethod(MinimizeMethod):
    """A method that evaluates the gradient at each trial point.

    Attributes:
        holds_hessian: Whether it evaluates the Hessian there too.
    """

    steps_per_iteration: ClassVar[int] = 40
    holds_hessian: ClassVar[bool] = False

    @abstractmethod
    def first_control(self, problem: Smooth) -> Any:
        """Return the blank state of the step control, such as a line search or a radius."""

    @abstractmethod
    def judge(self, problem: Smooth, control: Any, move: Move, trial: Point) -> tuple[Array, Any]:
        """Say whether to accept the trial point, and adapt the step control."""

    @abstractmethod
    def plan(self, position: Position, memory: Any, control: Any) -> Plan:
        """Choose the next trial point."""

    def first_memory(self, problem: Smooth) -> Any:
        """Return the blank model of the curvature. It is kept apart, since it may be large."""
        return None

    def learn(self, position: Position, memory: Any) -> Any:
        """Update the model of the curvature. Unless `tried` or `anew`, it must not change."""
        return memory

    def patience(self, nit: Array) -> Array:
        """Return how many idle iterations make a stall. A slow solve has longer lulls."""
        return 10 + nit // 10

    def allowed_restarts(self) -> int:
        """Return how many fresh starts in a row may gain nothing."""
        return 2

    def default_maxiter(self, problem: Any) -> int:
        """Allow for linear convergence."""
        return 10_000

    def init(self, problem: Smooth) -> State:
        """Make the start the first trial point."""
        x = problem.request.start
        zero, count, no = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32), jnp.asarray(False)
        hessian = jnp.zeros((len(x), len(x)), x.dtype) if self.holds_hessian else None
        return State(
            progress=Progress.start(x),
            point=Point(x, zero, jnp.zeros_like(x), hessian),
            best=(x, zero + jnp.inf),
            record=Record.blank(x),
            memory=self.first_memory(problem),
            plan=Plan(x, self.first_control(problem), no),
            restarts=Restarts(~no, count, count, zero + jnp.inf),
            audit=None if self.holds_hessian else Audit.blank(x),
            origin=Origin.blank(x),
        )

    def step(self, problem: Smooth, state: State, tol: Array) -> State:
        """Evaluate the trial point, keep it if the method likes it, plan the next, and test."""
        request, first, anew = problem.request, state.progress.nfev == 0, state.restarts.due
        waiting = state.origin.due | (state.audit is not None and state.audit.products > 0)
        tried = ~waiting & ~anew

        place = jnp.where(waiting, state.origin.place(request, state.point.x), state.plan.trial)
        trial = evaluate(request, place, self.holds_hessian)
        finite = all_finite(trial[:3])
        trial = select(finite, trial, state.point)  # keeps NaN out of unrolled derivatives
        size = typical_size(request, state.record.reach)
        move = measure(state.point, trial, finite, state.record, size)
        move = move._replace(change=jnp.where(first, 0, move.change))
        liked, control = self.judge(problem, state.plan.control, move, trial)
        moved, landed = (
            finite & tried & liked,
            finite & state.origin.is_solution(request, trial, move),
        )
        accepted = moved | landed | (finite & first)

        point = select(accepted, trial, state.point)
        free = free_variables(request, point)
        gradient = jnp.where(free, point.gradient, 0)
        record = select(accepted, state.record.after(move, point, free), state.record)
        nit = state.progress.nit + (moved | landed)
        position = Position(
            problem,
            point,
            free,
            gradient,
            typical_size(request, record.reach),
            move,
            tried,
            moved,
            anew,
            state.restarts.number % 2 == 1,
            record.gain,
            nit,
        )
        memory = self.learn(position, state.memory)
        plan = select(
            waiting,
            state.plan,
            self.plan(position, memory, select(tried, control, state.plan.control)),
        )

        scene = lax.stop_gradient(Scene(request, point, free, gradient, record, tol))
        stalled = ~waiting & (plan.stuck | (record.idle >= self.patience(nit)))
        verdict = self._test(scene, state.audit, lax.stop_gradient(move), moved, stalled)
        restarts = _after(state.restarts, verdict.stalled, point.value)
        status = first_status(
            (first & ~finite, Status.NONFINITE),
            (verdict.converged | landed, Status.CONVERGED),
            (is_unbounded(scene), Status.UNBOUNDED),
            (restarts.in_vain > self.allowed_restarts(), Status.STALLED),
        )
        optimality = jnp.where(first & ~finite, jnp.inf, jnp.where(landed, 0, verdict.optimality))
        value = jnp.where(first & ~finite, jnp.inf, point.value)
        no_worse = value <= state.best[1] + ROUNDINGS * precision(value) * jnp.abs(value)
        return State(
            progress=Progress(point.x, value, optimality, status, nit, state.progress.nfev + 1),
            point=point,
            best=select(no_worse, (point.x, jnp.minimum(value, state.best[1])), state.best),
            record=record._replace(idle=jnp.where(restarts.due, 0, record.idle)),
            memory=memory,
            plan=plan,
            restarts=restarts,
            audit=verdict.state,
            origin=state.origin.after(scene, move, moved & ~verdict.busy & ~restarts.due),
        )

    def solution(self, problem: Smooth, state: State) -> Solution:
        """Return the point that passed the test, or else the lowest."""
        converged = state.progress.status == Status.CONVERGED.value
        return Solution(jnp.where(converged, state.point.x, state.best[0]))

    def _test(
        self, scene: Scene, audit: Audit | None, move: Move, moved: Array, stalled: Array
    ) -> Verdict:
        if audit is None:
            return judge_by_hessian(scene, stalled)
        return judge_by_audit(scene, audit, move, moved, stalled)


def _after(restarts: Restarts, stalled: Array, value: Array) -> Restarts:
    gained = value < restarts.value - ROUNDINGS * precision(value) * jnp.abs(value)
    again = Restarts(
        stalled, restarts.number + 1, jnp.where(gained, 0, restarts.in_vain) + 1, value
    )
    return select(stalled, again, restarts._replace(due=stalled))
