"""A derivative-free solve: search, and restart until the termination test passes."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.interface.status import RUNNING, Status, first_status
from jaxopt_lite.minimization.derivative_free import termination
from jaxopt_lite.minimization.derivative_free.iterate import (
    Iterate,
    Sample,
    along_axes,
    fitted,
    room,
    typical_size,
)
from jaxopt_lite.minimization.derivative_free.problem import Measured, Sampled
from jaxopt_lite.minimization.derivative_free.stencil import evaluations
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.minimization.record import LOWEST, RUNAWAY
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.tracing.control import all_finite, select, when
from jaxopt_lite.tracing.manual_axes import varying

# A search that has cost this many stencils is tested, and so gets new directions.
_PATIENCE = 20

# A frame gives way to the axes if the bounds leave one of its steps only this fraction, either way.
_CRAMPED = 1e-3


class Move(NamedTuple):
    """What a search makes of a value.

    Attributes:
        search: Its next state, whose field `trial` is the point to evaluate.
        iterated: Whether that value completed an iteration.
        optimality: If so, the `Iterate.fraction` of the region that it still searches.
    """

    search: Any
    iterated: Array
    optimality: Array


class Run(NamedTuple):
    """One search from its start or restart, with the termination test that follows it."""

    origin: Sample
    nfev: Array  # at its start
    restarts: Array  # before it
    optimality: Array
    probing: Array


class State(NamedTuple):
    """`progress` follows `best` only when an iteration ends, so that the history shows iterates."""

    progress: Progress
    best: Sample
    start_value: Array
    run: Run
    search: Any
    probes: termination.Probes


@dataclass(frozen=True, kw_only=True)
class DerivativeFree(MinimizeMethod):
    """A method that asks only for values.

    Attributes:
        initial_step: The first step in each variable, as a fraction of the start's magnitude.
        restarts: The most restarts after a failed termination test; `None` for no limit. With 0 the
            method runs once, uninterrupted, and a failed test is `STALLED`.
        maxfev: The most evaluations, including the test's; `None` for no limit.
    """

    takes_bounds: ClassVar[bool] = True
    max_variables: ClassVar[int | None] = 1000
    steps_per_iteration: ClassVar[int] = 2**24  # never reached: each iteration limits itself
    exempt: ClassVar[Mapping[str, str]] = {
        "unroll": "Its points follow from comparisons, which have no derivative."
    }

    initial_step: float = 0.1
    restarts: int | None = None
    maxfev: int | None = None

    def __post_init__(self) -> None:
        step, restarts = self.initial_step, self.restarts
        if not isinstance(step, numbers.Real) or not 0 < step < math.inf:
            raise ValueError(f"`initial_step` must be a positive Python number, not {step!r}.")
        if restarts is not None:
            require_count("restarts", restarts, 0)
        if self.maxfev is not None:
            require_count("maxfev", self.maxfev)

    @abstractmethod
    def begin(self, iterate: Iterate, frame: Array) -> Any:
        """Start a search at the best point. Each row of `frame` can be taken twice in the box."""

    @abstractmethod
    def advance(self, iterate: Iterate, search: Any, sample: Sample) -> Move:
        """Take in the value at the search's trial point, which was projected into the box."""

    def formulate(self, request: Request) -> Sampled:
        """Return the problem whose report differentiates nothing."""
        self.check(request)
        return Sampled(request=request)

    def init(self, problem: Sampled) -> State:
        """Return a state whose search is blank until the start has its value."""
        progress = Progress.start(problem.request.start)
        best = Sample(progress.x, progress.value)

        def parts() -> tuple[Any, termination.Probes]:
            iterate = varying(Iterate.at(problem.request, best, progress.value))
            return self.begin(iterate, jnp.diag(iterate.size)), termination.begin(iterate)

        blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(parts))
        run = Run(best, progress.nfev, progress.nit, progress.optimality, jnp.asarray(False))
        return State(progress, best, best.value, run, *blank)

    def step(self, problem: Sampled, state: State, tol: Array) -> State:
        """Evaluate one point, for the search or for the termination test."""
        if problem.is_unrolled:
            self.refuse_unroll()
        request, run, nfev = problem.request, state.run, state.progress.nfev + 1
        first = nfev == 1
        x = jnp.where(run.probing, state.probes.trial, state.search.trial)
        x = jnp.where(first | ~all_finite(x), state.best.x, request.project(x))
        value = request.objective(x)
        sample = Sample(x, jnp.where(jnp.isfinite(value), value, jnp.inf))
        better = sample.value < state.best.value
        if request.box is not None:
            landed = termination.has_landed(
                Iterate.at(request, state.best, tol), state.probes, sample
            )
            better |= run.probing & landed
        best = select(first | better, Sample(x, value), state.best)
        start_value = jnp.where(first, value, state.start_value)
        iterate = Iterate.at(request, best, tol)

        searching = ~first & ~run.probing
        move = self.advance(iterate, state.search, sample)
        iterated = searching & move.iterated
        run = run._replace(optimality=jnp.where(iterated, move.optimality, run.optimality))
        settled = iterated & ((run.optimality <= iterate.tol) | self._is_overdue(run, nfev))
        settled |= searching & ~all_finite(move.search.trial)
        checked = when(
            run.probing, lambda: termination.advance(iterate, state.probes, sample), state.probes
        )
        checked = when(settled, lambda: termination.begin(iterate), checked)

        tested = run.probing & checked.done
        finding, remaining = self._judge(iterate, run, checked, start_value)
        runaway = _runaway_status(request, best, start_value)
        status = first_status(
            (first & ~jnp.isfinite(value), Status.NONFINITE),
            (runaway != RUNNING, runaway),
            (tested & (finding != RUNNING), finding),
            (self.maxfev is not None and nfev >= min(self.maxfev, 2**30), Status.MAX_ITERATIONS),
        )
        restart = first | tested
        search = when(
            restart,
            lambda: self.begin(iterate, self._frame(iterate, run, checked, first)),
            select(searching, move.search, state.search),
        )
        optimality = jnp.where(tested, remaining, run.optimality)
        fresh = Run(best, nfev, run.restarts + tested, optimality, jnp.asarray(False))
        run = select(restart, fresh, run._replace(probing=run.probing | settled))

        ends = iterated | tested | (status != RUNNING)
        progress = Progress(*best, optimality, status, state.progress.nit + ~first, nfev)
        progress = select(first | ends, progress, state.progress._replace(nfev=nfev))
        return State(progress, best, start_value, run, search, checked)

    def solution(self, problem: Sampled, state: State) -> Solution:
        """Return the best point, with what was measured there."""
        x, value = state.best
        blur = problem.blur(jnp.maximum(jnp.abs(x), typical_size(problem.request)), state.progress)
        return Solution(x, blur, Measured(value, state.probes.gradient))

    def _is_overdue(self, run: Run, nfev: Array) -> Array:
        """Say whether a search drags on, as it does where its directions have degenerated."""
        patience = _PATIENCE * evaluations(len(run.origin.x))
        return (nfev - run.nfev >= patience) & self._may_restart(run)

    def _may_restart(self, run: Run) -> Array:
        return jnp.asarray(self.restarts is None or run.restarts < min(self.restarts, 2**30))

    def _judge(
        self, iterate: Iterate, run: Run, checked: termination.Probes, start_value: Array
    ) -> tuple[Array, Array]:
        """Return the status after a termination test, `RUNNING` for a restart, and the optimality.

        Where the termination test's model does not hold, as at a kink, finding nothing lower proves
        little. Then a whole run has to end where it began.
        """
        found, whole = iterate.progress_from(checked.origin), iterate.progress_from(run.origin)
        settled, last = run.optimality <= iterate.tol, ~self._may_restart(run)
        stands = (found <= iterate.tol) | checked.polished
        passed = (whole <= iterate.tol) | (stands & settled & (checked.resolved | last))
        plateau = checked.level & (start_value - iterate.best.value <= iterate.noise)
        walled = passed & checked.walled
        status = first_status(
            (walled & (iterate.best.value < LOWEST[found.dtype.itemsize]), Status.UNBOUNDED),
            (walled | (passed & plateau), Status.STALLED),
            (passed, Status.CONVERGED),
            (last, Status.STALLED),
        )
        unsettled = jnp.maximum(found, run.optimality)
        return status, jnp.where(passed, jnp.minimum(found, run.optimality), unsettled)

    def _frame(
        self, iterate: Iterate, run: Run, checked: termination.Probes, first: Array
    ) -> Array:
        """Return the steps to start with: along the axes, and later along the test's directions."""
        longest, x = self.initial_step * iterate.size, iterate.best.x
        frame = jnp.where(
            first,
            jnp.diag(longest),
            termination.restart_frame(iterate, checked, run.origin, longest),
        )
        space = jnp.maximum(room(iterate.box, x, frame), room(iterate.box, x, -frame))
        return fitted(
            iterate.box, x, jnp.where(jnp.any(space < _CRAMPED), along_axes(frame), frame)
        )


def _runaway_status(request: Request, best: Sample, start_value: Array) -> Array:
    """End a solve whose variables grow without limit, be the objective bounded or not."""
    limit = RUNAWAY[best.x.dtype.itemsize] * jnp.maximum(jnp.max(jnp.abs(request.start)), 1)
    away = jnp.abs(best.x) > limit
    if request.box is not None:
        away &= jnp.isinf(jnp.where(best.x > 0, request.box.upper, request.box.lower))
    falls = (best.value < 0) & (start_value - best.value > -best.value / 2)
    return first_status((away.any() & falls, Status.UNBOUNDED), (away.any(), Status.STALLED))
