"""Smooth minimization in the terms of the shared step."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.monitor import Candidate, Indicators, Limits, Monitor, Stall, Termination
from jaxopt_lite.core.step import IterativeMethod, Move, State, Step, Trial
from jaxopt_lite.core.tolerances import ROUNDINGS, precision
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.minimization.oracle import Point, evaluate
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.record import Record, compare, indicators, is_unbounded
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.minimization.smooth.newton_estimate import Estimate
from jaxopt_lite.minimization.smooth.probes import Kind, Probe
from jaxopt_lite.minimization.smooth.termination import exact_newton_step, optimality
from jaxopt_lite.steps.bounds import free_variables
from jaxopt_lite.steps.scaling import typical_size
from jaxopt_lite.tracing.control import all_finite, select


class Findings(NamedTuple):
    """The termination test's state. A method that holds the Hessian needs no `estimate`."""

    probe: Probe
    estimate: Estimate | None

    @property
    def pending(self) -> Array:
        """Whether the method has to wait."""
        estimating = self.estimate is not None and self.estimate.products > 0
        return (self.probe.kind != Kind.NONE.value) | estimating


@dataclass(frozen=True)
class SmoothMethod(IterativeMethod, MinimizeMethod):
    """A method that evaluates the gradient at each trial point.

    Attributes:
        holds_hessian: Whether it evaluates the Hessian there too.
        max_restarts: How many restarts in a row may gain nothing.
    """

    steps_per_iteration: ClassVar[int] = 40
    max_iterations: ClassVar[int] = 10_000  # convergence may be linear
    holds_hessian: ClassVar[bool] = False
    max_restarts: ClassVar[int] = 2

    @abstractmethod
    def first_control(self, problem: Smooth) -> Any:
        """Return the blank state of the step control, such as a line search or a radius."""

    def first_model(self, problem: Smooth) -> Any:
        """Return the blank model. Only an accepted step or a restart may change a large one."""
        return None

    @property
    def seeks_minimum(self) -> bool:
        """Whether a stationary point has to be a minimum. Pure Newton steps find any."""
        return True

    def patience(self, nit: Array) -> Array | int:
        """Return how many idle iterations make a stall. A slow solve has longer lulls."""
        return 10 + nit // 10

    def limits(self, nit: Array) -> Limits:
        """Allow for rounding only at a stall: the test may cost many products."""
        return Limits(self.patience(nit), self.patience(nit), self.max_restarts)

    def init(self, problem: Smooth) -> State:
        """Make the start the first trial point."""
        x = problem.request.start
        hessian = jnp.zeros((len(x), len(x)), x.dtype) if self.holds_hessian else None
        return State(
            point=Point(x, jnp.zeros((), x.dtype), jnp.zeros_like(x), hessian),
            scaling=Record.blank(x),
            model=self.first_model(problem),
            step=Step(x, self.first_control(problem), jnp.asarray(False)),
            memory=Findings(Probe.blank(x), None if self.holds_hessian else Estimate.blank(x)),
            progress=Monitor.start(x),
        )

    def evaluate(self, problem: Smooth, state: State) -> Trial:
        """Evaluate the objective and its derivatives at the method's point, or at a probe."""
        request, origin, probe = problem.request, state.point, state.memory.probe
        restart = state.progress.restarts.due
        imposed = restart | state.memory.pending
        place = request.project(origin.x + jnp.where(probe.kind != Kind.NONE.value, probe.step, 0))
        point = evaluate(request, jnp.where(imposed, place, state.step.x), self.holds_hessian)
        finite = all_finite(point[:3])
        point = select(finite, point, origin)  # keeps NaN out of unrolled derivatives
        size = typical_size(state.scaling.largest, request.start)
        change = compare(origin, point, finite, state.scaling, size)
        change = change._replace(actual=jnp.where(restart, 0, change.actual))
        taken = restart | probe.is_better(change, _projected(problem, point)[1])
        return Trial(point, finite, change, imposed, taken)

    def make_iterate(
        self, problem: Smooth, point: Point, state: State, move: Move, tol: Array
    ) -> Iterate:
        """Find the free variables, and update the sizes."""
        record = state.scaling
        record = select(move.accepted, record.after(move.trial.change, point.x), record)
        size = typical_size(record.largest, problem.request.start)
        return Iterate(problem, point, *_projected(problem, point), record, size, move)

    def indicators(self, iterate: Iterate, step: Step) -> Indicators:
        """Watch the objective and the projected gradient."""
        point, move = iterate.point._replace(gradient=iterate.gradient), iterate.move
        start = iterate.problem.request.start
        return indicators(point, move.trial.change, iterate.scaling.largest, start, move.moved)

    def test(self, iterate: Iterate, state: State, stall: Stall, tol: Array) -> Termination:
        """Apply the test of `termination`, and then any of the `probes`."""
        live, iterate = iterate.point, lax.stop_gradient(iterate)
        (probe, estimate), monitor, request = state.memory, state.progress, iterate.problem.request
        verifying = probe.verifies & iterate.move.waiting
        if estimate is None:
            newton = exact_newton_step(iterate, stall.settled)
            error, is_idle = optimality(iterate, newton, stall.settled, tol), jnp.asarray(True)
            flattest = newton.flattest
        else:
            estimate, error, flattest = estimate.advance(iterate, ~verifying, stall.settled, tol)
            is_idle = estimate.products == 0
        error = jnp.where(verifying, monitor.optimality, error)
        passed = (error <= tol) & ~verifying
        doubted = passed & self.seeks_minimum
        probe = probe.after(iterate, flattest, doubted, is_idle & ~stall.stalled, tol)

        # A gradient that vanishes beside the iterate too may only have underflowed.
        plateau = verifying & jnp.any(iterate.s != 0) & request.objective.code.may_underflow
        beside = _projected(iterate.problem, iterate.move.trial.point)[1]
        plateau &= jnp.all(jnp.abs(beside) < jnp.finfo(tol.dtype).tiny / precision(tol))
        findings = Findings(probe, estimate)
        point = iterate.point._replace(gradient=iterate.gradient)
        noise = ROUNDINGS * precision(tol) * jnp.abs(point.value)
        return Termination(
            candidate=Candidate(live.x, live.value, jnp.where(plateau, 1, error)),
            better=point.value <= monitor.best.value + noise,
            memory=findings,
            status=first_status(
                (is_unbounded(request, point, iterate.scaling.reduction), Status.UNBOUNDED),
                (plateau, Status.STALLED),
            ),
            pending=findings.pending & ~plateau,
        )


def _projected(problem: Smooth, point: Point) -> tuple[Array, Array]:
    """Return the variables that no bound holds back, and the gradient in them."""
    free = free_variables(problem.request.box, point.x, point.gradient)
    return free, jnp.where(free, point.gradient, 0)
