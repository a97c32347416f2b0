"""Constrained minimization in the terms of the shared step."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.monitor import Candidate, Indicators, Limits, Monitor, Stall, Termination
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.step import IterativeMethod, Move, State, Step, Trial
from jaxopt_lite.interface.status import RUNNING, Status, first_status
from jaxopt_lite.minimization.constrained.iterate import Change, Iterate, Scales
from jaxopt_lite.minimization.constrained.point import Point, evaluate
from jaxopt_lite.minimization.constrained.problem import Active, Constrained, count
from jaxopt_lite.minimization.constrained.recovery import Recovery
from jaxopt_lite.minimization.constrained.staged import Staged
from jaxopt_lite.minimization.constrained.termination import is_adrift, kkt_errors
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.minimization.record import LOWEST, RUNAWAY
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.tracing.control import all_finite, select
from jaxopt_lite.tracing.manual_axes import varying

# The largest dense problem: a step then takes seconds, and the Jacobian 256 MiB in float64.
MAX_VARIABLES, _MAX_JACOBIAN = 2000, 2**25


class Duals(NamedTuple):
    """What a candidate has beside `x`. `excess` is each row's violation beyond rounding."""

    y: Array
    active: Active
    excess: Array


@dataclass(frozen=True)
class ConstrainedMethod(IterativeMethod, MinimizeMethod):
    """A method for `minimize` with `eq` or `leq`. Its steps lead to a pair `(x, y)`."""

    takes_bounds: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    steps_per_iteration: ClassVar[int] = 8
    max_idle: ClassVar[int] = 10  # so many idle iterations in a row call for recovery

    @abstractmethod
    def first_control(self, iterate: Iterate) -> Any:
        """Return the step control at the start, or after a restoration."""

    def first_model(self, iterate: Iterate) -> Any:
        """Return the model there."""
        return None

    def entry(self, problem: Constrained, x: Array, distance: Array | float) -> Array:
        """Return the point to start from, given one in the box and its infeasibility up to 1."""
        return x

    def multipliers_at(self, origin: Iterate, control: Any, y: Array, constraints: Array) -> Array:
        """Return the multipliers at a trial point, for which `y` were proposed."""
        return y

    def update_hessian(self, origin: Iterate, trial: Point, restart: Array) -> Any:
        """Return the Hessian of the Lagrangian to use at a trial point."""
        return origin.problem.model_hessian(trial)

    def ends_iteration(self, iterate: Iterate, control: Any) -> Array:
        """Say whether the iterate completes an iteration."""
        return iterate.move.moved

    @property
    def recovers(self) -> bool:
        """Whether to restart, or to restore feasibility, when the method is stuck."""
        return True

    @property
    def takes_stages(self) -> bool:
        """Whether its linear algebra can follow the stages of a control problem."""
        return False

    def dense_size(self, request: Request) -> int:
        """Return the order of the largest matrix that a step factors."""
        return request.size

    def fits(self, request: Request) -> bool:
        """Say whether the matrices may be formed."""
        if self.takes_stages and request.stages is not None:
            return True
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
        in_stages = self.takes_stages and request.stages is not None
        return (Staged if in_stages else Constrained)(request=request)

    def limits(self, nit: Array) -> Limits:
        """Leave stalls to `Recovery`: no measure falls at every iteration."""
        return Limits(settle=3, stall=2**30, restarts=2**30)

    def init(self, problem: Constrained) -> State:
        """Make the start the first trial point."""
        point = Point.blank(problem, self.entry(problem, problem.request.start, 1.0))
        scales, nowhere = Scales.blank(point), jnp.zeros(point.x.shape, bool)

        def first(*parts: Any) -> tuple[Any, Any]:
            iterate = Iterate(*varying(parts))
            return self.first_model(iterate), self.first_control(iterate)

        shapes = jax.eval_shape(first, problem, point, scales)
        model, control = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        y = point.y if problem.guess is None else problem.guess
        duals = Duals(point.y, Active(jnp.asarray(problem.equal), nowhere, nowhere), point.y)
        step = Step((point.x, y), control, jnp.asarray(False))
        recovery = Recovery.start(point, y)
        return State(point, scales, model, step, recovery, Monitor.start(point.x, duals))

    def evaluate(self, problem: Constrained, state: State) -> Trial:
        """Evaluate the functions and their derivatives, at the method's point or the recovery's."""
        origin, recovery = Iterate(problem, state.point, state.scaling), state.memory
        imposed = recovery.fresh | recovery.restoring
        x, y = select(imposed, (recovery.x, recovery.y), state.step.x)

        def multipliers(constraints: Array) -> Array:
            own = self.multipliers_at(origin, state.step.control, y, constraints)
            restored = recovery.restoration.multipliers(problem, constraints)
            return jnp.where(recovery.restoring, restored, jnp.where(imposed, y, own))

        live, finite = evaluate(problem, x, (~recovery.restoring).astype(x.dtype), multipliers)
        live = select(finite, live, state.point)  # keeps NaN out of unrolled derivatives
        point = lax.stop_gradient(live)
        live = live._replace(hessian=self.update_hessian(origin, point, imposed))
        change = Change(origin, point, jnp.where(finite, origin.change_to(point), jnp.inf))
        taken = recovery.fresh | recovery.restoration.accepts(origin, point)
        return Trial(live, finite, change, imposed, taken)

    def make_iterate(
        self, problem: Constrained, point: Point, state: State, move: Move, tol: Array
    ) -> Iterate:
        """Update the scales, and measure the errors in the KKT conditions."""
        iterate = Iterate(problem, point, state.scaling)
        iterate.rescale(reweigh=state.memory.fresh)
        iterate.move, iterate.tol, iterate.attempts = move, tol, state.memory.attempts
        iterate.errors, iterate.lenient = kkt_errors(iterate, tol)
        return iterate

    def reset(self, iterate: Iterate, model: Any, control: Any) -> tuple[Any, Any]:
        """Start the method anew."""
        first = self.first_model(iterate), self.first_control(iterate)
        return select(iterate.move.restart, first, (model, control))

    def indicators(self, iterate: Iterate, step: Step) -> Indicators:
        """Only an iteration that rounding could excuse is idle."""
        value, error = iterate.point.value, iterate.lenient.worst
        near, counts = error <= iterate.tol, self.ends_iteration(iterate, step.control)
        merit, residual = (
            jnp.where(near, number, jnp.inf) for number in (value, iterate.errors.worst)
        )
        return Indicators(merit, iterate.tol * jnp.abs(value), residual, counts, advanced=~near)

    def test(self, iterate: Iterate, state: State, stall: Stall, tol: Array) -> Termination:
        """Apply the test of `termination`. A method that is stuck short of it tries to recover."""
        before, monitor, move = state.memory, state.progress, iterate.move
        first, lost = monitor.nfev == 0, before.fresh & ~move.accepted
        stepped = move.accepted & ~before.fresh
        complete = jnp.where(
            before.restoring, stepped, self.ends_iteration(iterate, state.step.control)
        )
        stuck = state.step.stuck | ~all_finite(state.step.x)
        recovery, stuck, hopeless = before.after(
            iterate, stuck, complete, self.entry, self.max_idle
        )

        halted = (stuck | stall.settled) & (iterate.lenient.worst <= tol)
        errors = select(halted, iterate.lenient, iterate.errors)
        # While restoring, the multipliers are not the problem's.
        adrift = ~before.restoring & is_adrift(iterate, recovery.first_value, tol)
        optimality = jnp.where((before.restoring | adrift) & (errors.worst <= tol), 1, errors.worst)
        infeasible = ~recovery.was_feasible & (iterate.lenient.feasibility > jnp.sqrt(tol))
        ending = first_status(
            (adrift & (errors.worst <= tol), Status.STALLED),
            (iterate.is_feasible & _runs_away(iterate, recovery.first_value), Status.UNBOUNDED),
            (hopeless & infeasible, Status.INFEASIBLE),
            (stuck & (not self.recovers), Status.STALLED),
        )
        # Those are about the iterate. A solve that only gives up returns its best point.
        decided, given_up = ending != RUNNING, hopeless | lost | recovery.is_spent
        shown = complete | first | decided | given_up
        excess = iterate.excess(iterate.point.constraints)
        duals = Duals(jnp.where(errors.active.rows, errors.y, 0), errors.active, excess)
        candidate = Candidate(iterate.live.x, iterate.point.value, optimality, duals)
        return Termination(
            candidate=candidate,
            better=decided | (shown & _is_no_worse(candidate, monitor.best, iterate.scaling)),
            memory=recovery,
            status=first_status((decided, ending), (given_up, Status.STALLED)),
            shown=shown,
            iterations=shown & (complete | stepped),
        )

    def solution(self, problem: Constrained, state: State) -> Solution:
        """Return the best iterate, with its multipliers and its active set."""
        best = state.progress.best
        return Solution(jnp.concatenate([best.x, best.extra.y]), best.extra.active)


def _is_no_worse(new: Candidate, old: Candidate, scales: Scales) -> Array:
    """Compare two points by the exact penalty function, with twice the largest multiplier."""
    largest = jnp.max(jnp.maximum(jnp.abs(new.extra.y), jnp.abs(old.extra.y)) / scales.weights)
    penalty = jnp.maximum(2 * largest, scales.objective)
    violation = jnp.sum(scales.weights * (new.extra.excess - old.extra.excess))
    return new.value - old.value + penalty * violation <= scales.noise


def _runs_away(iterate: Iterate, first_value: Array) -> Array:
    """Say whether the objective is still falling beyond any size that a solution could have."""
    x, value, g = iterate.point.x, iterate.point.value, iterate.point.gradient
    far = RUNAWAY[x.dtype.itemsize] * jnp.max(jnp.abs(iterate.problem.request.start), initial=1)
    falling = (jnp.abs(x) > far) & (g * jnp.sign(x) < 0) & jnp.isinf(iterate.box.room(x, g))
    return (jnp.any(falling) & (value < first_value)) | (value < LOWEST[x.dtype.itemsize])
