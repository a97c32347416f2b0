"""Plain iteration, and the step that Anderson's acceleration shares with it."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.settings import require_fraction
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.norms import any_of
from jaxopt_lite.roots.fixed_point.monitor import LARGE, Monitor, Pace, Point, Review, review
from jaxopt_lite.roots.fixed_point.problem import FixedPoint
from jaxopt_lite.tracing.control import any_lane, select
from jaxopt_lite.tracing.manual_axes import varying

# A step to a point where the function is not finite shrinks to this fraction.
_RETREAT = 0.25


class Move(NamedTuple):
    """A step from `last` to `point`, which is `last` again unless the trial was `finite`.

    Attributes:
        following: Where plain iteration goes from here.
        stationary: Whether that is the point itself.
        is_fast: Whether plain iteration keeps its `Pace`, and so goes on.
        best: The point of the least merit.
    """

    last: Point
    point: Point
    finite: Array
    following: Array
    stationary: Array
    is_fast: Array
    best: Array
    monitor: Monitor
    review: Review


class State(NamedTuple):
    """A solve in flight. `progress.x` is the latest finite point, whose image is `image`."""

    trial: Array
    image: Array
    model: Any
    monitor: Monitor
    pace: Pace
    best: tuple[Array, Array]  # with its optimality
    progress: Progress


@dataclass(frozen=True)
class FixedPointMethod(Method):
    """A method that takes one value of the function a step, and no derivative."""

    max_iterations: ClassVar[int] = 10_000

    def default_tol(self, dtype: Any) -> float:
        """Ask for most of the digits: a slow mode shows only once the fast ones have gone."""
        return float(jnp.finfo(dtype).eps) ** 0.75

    def init(self, problem: FixedPoint) -> State:
        """Make the start the first trial point."""
        x, progress = problem.x0, Progress.start(problem.x0)
        best = (x, progress.optimality)
        return State(x, x, self.blank(x), Monitor.start(x), Pace.start(x), best, progress)

    def step(self, problem: FixedPoint, state: State, tol: Array) -> State:
        """Evaluate the trial point. A large problem that contracts fast then just iterates."""
        trial = Point(state.trial, problem.image(state.trial))
        if trial.x.size < LARGE:
            return self._judged(problem, state, trial, jnp.asarray(False), tol)
        pace, merit = state.pace.after(state.monitor, trial, tol)
        state = state._replace(pace=pace)
        return lax.cond(
            any_lane(~pace.is_fast),
            lambda: varying(self._judged(problem, state, trial, pace.is_fast, tol)),
            lambda: varying(self._iterated(state, trial, merit)),
        )

    def _iterated(self, state: State, point: Point, merit: Array) -> State:
        """Go on to the image, and keep only the best point."""
        monitor, nfev, optimality = state.monitor, state.progress.nfev, merit / state.pace.first
        value = jnp.max(jnp.abs(point.residual))
        return state._replace(
            trial=self.relaxed(point),
            image=point.image,
            monitor=monitor._replace(record=jnp.minimum(merit, monitor.record)),
            best=select(merit <= monitor.record, (point.x, optimality), state.best),
            progress=Progress(point.x, value, optimality, state.progress.status, nfev, nfev + 1),
        )

    def _judged(
        self, problem: FixedPoint, state: State, trial: Point, is_fast: Array, tol: Array
    ) -> State:
        """Test the trial point, and choose the next."""
        nfev, last = state.progress.nfev, Point(state.progress.x, state.image)
        finite = ~any_of(~jnp.isfinite(trial.residual))
        point = select(finite, trial, last)
        retreat = last.x + _RETREAT * (trial.x - last.x)
        following = jnp.where(finite, self.relaxed(point), retreat)
        stationary = ~any_of(following != point.x)

        monitor, found = review(
            problem,
            state.monitor,
            last=last,
            point=point,
            nfev=nfev,
            stationary=stationary,
            extrapolated=self.extrapolates(state.model),
            tol=tol,
        )
        bad_start = (nfev == 0) & ~finite
        optimality = jnp.where(bad_start, jnp.inf, found.optimality)
        best = select(found.is_best | (optimality <= tol), (point.x, optimality), state.best)
        move = Move(last, point, finite, following, stationary, is_fast, best[0], monitor, found)
        x, model, stuck = self.propose(state.model, move)
        status = first_status(
            (bad_start, Status.NONFINITE),
            (optimality <= tol, Status.CONVERGED),
            (stuck, Status.STALLED),
        )
        value = jnp.max(jnp.abs(point.residual))
        progress = Progress(point.x, value, optimality, status, nfev, nfev + 1)
        return State(x, point.image, model, monitor, state.pace, best, progress)

    def relaxed(self, point: Point) -> Array:
        """Return `x + relaxation (g(x) - x)`."""
        beta = self.relaxation  # type: ignore[attr-defined]
        return point.image if beta == 1 else point.x + beta * point.residual

    def blank(self, x: Array) -> Any:
        """Return what the method knows before its first step."""
        return None

    def extrapolates(self, model: Any) -> Array:
        """Say whether the trial point is another than plain iteration would reach."""
        return jnp.asarray(False)

    def propose(self, model: Any, move: Move) -> tuple[Array, Any, Array]:
        """Return the next trial point, the model, and whether nothing is left to try."""
        return move.following, model, move.stationary

    def solution(self, problem: FixedPoint, state: State) -> Solution:
        """Return the point that passed the test, or else the best."""
        return Solution(state.best[0])

    def optimality(self, state: State) -> Array:
        """Return that point's."""
        return state.best[1]


@register("fixed_point")
@dataclass(frozen=True)
class FixedPointIteration(FixedPointMethod):
    """Plain iteration, `x + relaxation (g(x) - x)`: `"iteration"`.

    It finds only a point that attracts it. Pick it where the map contracts fast and costs little,
    or where the iterates must stay in the map's range.

    Attributes:
        relaxation: In (0, 1]. A smaller one damps an iteration that oscillates.

    Examples:
        >>> import jaxopt_lite as jl
        >>> damped = jl.FixedPointIteration(relaxation=0.5)
        >>> print(f"{jl.fixed_point(lambda x: 2 / x, 1.0, method=damped).x:.4f}")
        1.4142
    """

    name: ClassVar[str] = "iteration"

    relaxation: float = 1.0

    def __post_init__(self) -> None:
        require_fraction("relaxation", self.relaxation)
