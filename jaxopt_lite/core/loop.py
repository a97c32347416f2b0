"""The one loop: a method stepped until it ends or its budget does."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.backends.lanewise import run_loop
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.problem import Problem, Solution
from jaxopt_lite.core.verbose import Printer, Reading
from jaxopt_lite.interface.result import History
from jaxopt_lite.interface.status import RUNNING, Status
from jaxopt_lite.tracing.control import bounded_loop, full_precision
from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.program import programs_in

_MAX_HISTORY = 2**29  # numbers; 4 GiB in float64


class Task(NamedTuple):
    """All that can differ between the lanes of a batch."""

    problem: Problem
    tol: Array
    validity: Array  # `problem.validate()`, which the pool would otherwise repeat at every step


class Run(NamedTuple):
    """A solve in flight."""

    state: Any
    steps: Array
    history: History | None


class Outcome(NamedTuple):
    """What is kept of a finished run."""

    solution: Solution
    status: Array
    nit: Array
    nfev: Array
    optimality: Array
    history: History | None


@dataclass(frozen=True)
class Loop:
    """A method with its limits. It is static, and so part of the compile cache's key."""

    method: Method
    maxiter: int
    history: bool
    verbose: bool = False

    @property
    def max_steps(self) -> int:
        """The bound on calls of `step`. The one more iteration evaluates the start."""
        return min((self.maxiter + 1) * self.method.steps_per_iteration, 2**31 - 1)

    @cached_property
    def _step(self) -> Callable[[Problem, Any, Array], Any]:
        """The method's step, traced once for the plain loop, the pool and the unrolled loop."""
        return jax.jit(lambda *args: self.method.step(*args))

    def history_size(self, task: Task) -> int:
        """Return how many numbers the history of the variables has."""
        if not self.history:
            return 0
        return jax.eval_shape(lambda t: self.begin(varying(t)), task).history.x.size

    def check_history_size(self, each: int, count: int) -> None:
        """Refuse `count` histories of `each` numbers, if they are too large to hold."""
        size = count * each
        if size > _MAX_HISTORY:
            batch = f" of {count:,} problems" if count > 1 else ""
            remedy = ", or solve fewer problems at a time" if count > 1 else ""
            raise ValueError(
                f"`history=True` would store {size:,} numbers, a row for each of {self.maxiter:,} "
                f"iterations{batch}: lower `maxiter`{remedy}."
            )

    @full_precision
    def begin(self, task: Task) -> Run:
        """Start a run."""
        state = self.method.init(task.problem)
        progress = state.progress
        status = jnp.where(task.validity == RUNNING, progress.status, task.validity)
        history = None
        if self.history:
            history = jax.tree.map(
                lambda row: jnp.full((self.maxiter + 1, *row.shape), jnp.nan, row.dtype),
                History(progress.x, progress.value, progress.optimality),
            )
        state = state._replace(progress=progress._replace(status=status))
        return varying(Run(state, jnp.zeros((), jnp.int32), history))

    @full_precision
    def advance(self, task: Task, run: Run) -> Run:
        """Take one step."""
        state = self._step(task.problem, run.state, task.tol)
        progress, history = state.progress, run.history
        if history is not None:
            history = jax.tree.map(
                lambda rows, row: rows.at[progress.nit].set(row),
                history,
                History(progress.x, progress.value, progress.optimality),
            )
        return Run(state, run.steps + 1, history)

    def is_running(self, run: Run) -> Array:
        """Say whether the run needs another step."""
        progress = run.state.progress
        has_budget = (progress.nit < self.maxiter) | (run.steps == 0)
        return (progress.status == RUNNING) & has_budget & (run.steps < self.max_steps)

    @full_precision
    def outcome(self, task: Task, run: Run) -> Outcome:
        """Close a run."""
        progress, status = run.state.progress, self.method.status(run.state)
        status = jnp.where(status == RUNNING, Status.MAX_ITERATIONS.value, status)
        solution = self.method.solution(task.problem, run.state)
        optimality = self.method.optimality(run.state)
        return Outcome(solution, status, progress.nit, progress.nfev, optimality, run.history)

    def run(self, task: Task) -> Outcome:
        """Solve one problem, in a way that `vmap` turns into a pool. Nested `vmap`s share one."""

        def flagged(run: Run) -> tuple[Array, Run]:
            return self.is_running(run), run

        def finish(task: Task, run: Run) -> tuple[Outcome, Reading | None]:
            outcome = self.outcome(task, run)
            return outcome, _reading(run, outcome) if self.verbose else None

        problem, size = task.problem, self.history_size(task)
        self.check_history_size(size, 1)
        return run_loop(
            lambda task: flagged(self.begin(task)),
            lambda task, run: flagged(self.advance(task, run)),
            finish,
            task,
            workspace=problem.workspace * problem.dtype.itemsize,
            is_plain=problem.is_small and all(p.code.is_plain for p in programs_in(problem)),
            check_count=partial(self.check_history_size, size),
            observer=self.printer(problem) if self.verbose else None,
        )[0]

    def printer(self, problem: Problem) -> Printer:
        """Return what prints the progress of a solve."""
        start = jax.eval_shape(lambda p: p.unravel(self.method.init(p).progress.x), problem)
        variables = sum(leaf.size for leaf in jax.tree.leaves(start))
        return Printer(self.method.name, variables, problem.dtype)

    def unroll(self, task: Task) -> Outcome:
        """Solve one problem in a form that reverse mode can pass through.

        That needs a fixed number of steps. Nesting two scans makes the memory the square root
        of that number, and the steps after the end are skipped.
        """
        length = math.isqrt(self.max_steps - 1) + 1

        def repeat(body: Any) -> Any:
            return lambda run: bounded_loop(self.is_running, body, run, length, reversible=True)

        run = repeat(repeat(lambda run: self.advance(task, run)))(self.begin(task))
        return self.outcome(task, run)


def _reading(run: Run, outcome: Outcome) -> Reading:
    progress = run.state.progress
    return Reading(
        value=progress.value,
        optimality=progress.optimality,
        nit=outcome.nit,
        nfev=outcome.nfev,
        status=outcome.status,
        final_optimality=outcome.optimality,
    )
