"""The iteration of the methods that evaluate batches of points, and then polish the lowest."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Progress
from jaxopt_lite.global_search.local import by_values, descend, local_method
from jaxopt_lite.global_search.method import GlobalMethod, current_iteration, recorded
from jaxopt_lite.global_search.problem import Landscape
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.tracing.control import select, when

# A fixed set of points is cut into this many batches at least, so that `history` shows something,
# and into batches small enough for the cache.
_MIN_BATCHES = 8
_MAX_BATCH = 4096


class State(NamedTuple):
    """A search in flight, with whatever the method remembers."""

    progress: Progress
    memory: Any


@dataclass(frozen=True, kw_only=True)
class Sampling(GlobalMethod):
    """A method that proposes points and learns from their values."""

    polish: Any = True

    def __post_init__(self) -> None:
        if not isinstance(self.polish, bool):
            object.__setattr__(self, "polish", local_method("polish", self.polish))

    def first_memory(self, problem: Landscape) -> Any:
        """Return a blank memory."""
        return None

    @abstractmethod
    def propose(self, problem: Landscape, memory: Any, iteration: Array) -> tuple[Array, Any]:
        """Return the next points, as rows in the unit cube, and the memory."""

    def learn(self, memory: Any, values: Array, progress: Progress) -> Any:
        """Remember the values of the proposed points."""
        return memory

    @abstractmethod
    def remaining(self, memory: Any, progress: Progress) -> Array:
        """Return the fraction of the search that is left to do; 0 ends it."""

    def adapted(self, problem: Landscape) -> Self:
        """Choose the polish."""
        return replace(self, polish=by_values(problem)) if self.polish is True else self

    @property
    def local_solver(self) -> MinimizeMethod | None:
        """The method of the polish."""
        return self.polish or None

    def init(self, problem: Landscape) -> State:
        """Start with no point evaluated."""
        return State(Progress.start(problem.request.x0), self.first_memory(problem))

    def step(self, problem: Landscape, state: State, tol: Array) -> State:
        """Evaluate a batch, and polish the lowest point after the last."""
        unit, memory = self.propose(problem, state.memory, current_iteration(state.progress))
        x = problem.place(unit)
        values = problem.evaluate(x)
        progress = recorded(state.progress, x, values)
        memory = self.learn(memory, values, progress)

        left = self.remaining(memory, progress).astype(problem.dtype)
        last, found = (left == 0) | (progress.nit >= problem.limit), progress.value < jnp.inf
        status = first_status((last & ~found, Status.NONFINITE), (left == 0, Status.CONVERGED))
        progress = progress._replace(optimality=left, status=status)
        if self.polish is not False:
            due = last & found
            progress = when(due, lambda: self._polished(problem, progress, tol, due), progress)
        return State(progress, memory)

    def _polished(self, problem: Landscape, best: Progress, tol: Array, due: Array) -> Progress:
        end = descend(self.polish, problem, best.x, tol, due)
        x, value = select(end.value <= best.value, end[:2], best[:2])
        # On a level step of the function a local method can prove nothing, and need not.
        level = (end.status == Status.STALLED.value) & (end.value == best.value)
        ending = first_status(
            (level, Status.CONVERGED),
            (end.status == Status.NONFINITE.value, Status.STALLED),  # a slope is, not the value
            (True, end.status),
        )
        optimality, status = select(
            best.status == Status.CONVERGED.value,
            (jnp.where(level, 0, end.optimality), ending),
            (best.optimality, best.status),
        )
        return Progress(x, value, optimality, status, best.nit, best.nfev + end.nfev)


@dataclass(frozen=True, kw_only=True)
class Sweep(Sampling):
    """A method whose number of points is fixed in advance."""

    @property
    @abstractmethod
    def total(self) -> int:
        """The number of points, once the method is `adapted`."""

    @property
    def batch(self) -> int:
        """The points of one iteration. It divides the total, so that none is evaluated twice."""
        most = min(_MAX_BATCH, max(1, self.total // _MIN_BATCHES))
        return next(size for size in range(most, 0, -1) if self.total % size == 0)

    def remaining(self, memory: None, progress: Progress) -> Array:
        """Return the fraction of the points that is left."""
        return (self.total - progress.nfev).astype(progress.x.dtype) / self.total

    def default_maxiter(self, problem: Landscape) -> int:
        """Allow every batch."""
        return self.total // self.batch
