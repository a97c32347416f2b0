"""Global minimization on an interval, by branch and bound."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.inputs import is_traced
from jaxopt_lite.interface.settings import require_count, require_positive
from jaxopt_lite.interface.status import RUNNING, Status, first_status
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.scalar.bracket import Bracket, End
from jaxopt_lite.scalar.brent import Brent
from jaxopt_lite.scalar.golden import ONLY_COMPARES
from jaxopt_lite.scalar.problem import GOLDEN, Sample, Univariate
from jaxopt_lite.scalar.search import ScalarMethod
from jaxopt_lite.scalar.state import State as LocalState
from jaxopt_lite.tracing.control import select

# Without a constant, the interval is first halved into this many pieces, and the steepest slope
# seen is taken times the safety factor (Strongin's rule).
_SURVEY = 64
_SAFETY = 2.0

# Two samples may seem steeper than the function by this many roundings of theirs.
_ROUNDINGS = 64


class Piece(NamedTuple):
    """An interval with the values at its ends, or a store of them with NaN in empty slots."""

    a: Array
    b: Array
    at_a: Array
    at_b: Array

    def take(self, slot: Array) -> "Piece":
        """Return one piece of a store."""
        return Piece(*(column[slot] for column in self))

    def put(self, slot: ArrayLike, piece: "Piece") -> "Piece":
        """Return a store with one slot replaced, or with none for a negative one."""
        here = jnp.arange(len(self.a)) == slot
        return Piece(*(jnp.where(here, new, old) for new, old in zip(piece, self, strict=True)))

    def split(self, sample: Sample) -> tuple["Piece", "Piece"]:
        """Return the parts to the left and to the right of a sample."""
        x, value = sample.x, sample.value
        return self._replace(b=x, at_b=value), self._replace(a=x, at_a=value)

    def floor(self, limit: Array) -> Array:
        """Return the least value possible under a limit on the slope; infinity if empty."""
        least = (self.at_a + self.at_b - limit * (self.b - self.a)) / 2
        return jnp.where(jnp.isnan(least), jnp.inf, least)

    def lowest_point(self, limit: Array) -> Array:
        """Return where that value would be taken; the middle for a limit of 0."""
        shift = safe_divide(self.at_a - self.at_b, 2 * limit)
        return jnp.clip(self.a / 2 + self.b / 2 + shift, self.a, self.b)

    def least_slope(self) -> Array:
        """Return a slope that the function reaches in the piece, allowing for rounding."""
        rounding = _ROUNDINGS * jnp.finfo(self.a.dtype).eps
        rise = jnp.abs(self.at_b - self.at_a) - rounding * (jnp.abs(self.at_a) + jnp.abs(self.at_b))
        return safe_divide(rise, self.b - self.a + rounding * (jnp.abs(self.a) + jnp.abs(self.b)))


class State(NamedTuple):
    """A global search in flight.

    Attributes:
        progress: What the driver reads.
        pieces: The pieces of the interval that are still in question, and some that are not.
        chosen: The piece that the trial point splits.
        steepest: The largest slope seen.
        local: The bracket around the best point with the trial, as Brent's method will take it.
        certified: Whether the bound is met, and only the polish is left.
    """

    progress: Progress
    pieces: Piece
    chosen: Array
    steepest: Array
    local: LocalState
    certified: Array


@register("minimize_scalar")
@dataclass(frozen=True)
class Lipschitz(ScalarMethod):
    """The global minimum between two bounds, given a limit on the slope: `"lipschitz"`.

    Between two samples the function lies above two lines of that slope. The piece where they
    meet lowest is split there, until no piece can beat the best value by more than
    `tol * constant * (upper - lower)`; `tol` is 1e-4 by default. Brent's method then polishes
    the best point. Pick it for a function with many local minima.

    Attributes:
        constant: A bound on `|f'|`. Samples that break it end the solve as `INVALID_INPUT`.
            `None` takes twice the steepest slope seen, which may miss a narrow well.
        capacity: The most pieces that can be in question at once.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> waves = lambda x: jnp.sin(x) + jnp.sin(10 * x / 3)
        >>> method = jl.Lipschitz(constant=4.4)
        >>> print(f"{jl.minimize_scalar(waves, lower=2.7, upper=7.5, method=method).x:.2f}")
        5.15

    References:
        B. O. Shubert, A sequential method seeking the global maximum of a function, SIAM J.
        Numer. Anal. 9, 1972.
    """

    name: ClassVar[str] = "lipschitz"
    max_iterations: ClassVar[int] = 10_000  # a level function has to be sampled to `tol` throughout
    steps_per_iteration: ClassVar[int] = 2
    exempt: ClassVar[Mapping[str, str]] = ONLY_COMPARES

    constant: float | None = None
    capacity: int = 2048

    def __post_init__(self) -> None:
        if is_traced(self.constant):
            raise TypeError(
                "`constant` is traced: give a number, or divide `fun` by it and give 1."
            )
        if self.constant is not None:
            object.__setattr__(self, "constant", float(self.constant))  # an array has no hash
            require_positive(constant=self.constant)
        require_count("capacity", self.capacity, _SURVEY + 1)

    def check(self, problem: Univariate) -> None:
        """Refuse an interval without ends."""
        if any(not is_traced(end) and np.isinf(end).any() for end in problem.box):
            raise ValueError("`method` 'lipschitz' needs finite `lower` and `upper`: give both.")

    def default_tol(self, dtype: Any) -> float:
        """Be modest: around a smooth minimum, the samples needed grow as `tol ** -0.5`."""
        return 1e-4

    def init(self, problem: Univariate) -> State:
        """Make the lower end the first trial point."""
        lower, upper = problem.interval
        local, zero = Brent().init(problem), jnp.zeros_like(lower)
        local = local._replace(plan=local.plan._replace(trial=lower))
        empty = Piece(*jnp.full((4, self.capacity), jnp.nan, lower.dtype))
        pieces = empty.put(0, Piece(lower, upper, zero, zero))
        progress = Progress.start(lower)
        return State(progress, pieces, progress.nit, zero, local, jnp.array(False))

    def step(self, problem: Univariate, state: State, tol: Array) -> State:
        """Evaluate the trial point, and give it to the global search or to the polish."""
        sample = problem.sample(state.local.plan.trial, 0)
        fine = jnp.asarray(Brent().default_tol(tol.dtype), tol.dtype)
        local = Brent().absorb(problem, state.local._replace(progress=state.progress), sample, fine)
        # The bound holds whatever the polish makes of the point, as on a level function.
        status = first_status((local.progress.status != RUNNING, Status.CONVERGED))
        progress = local.progress._replace(status=status, optimality=state.progress.optimality)
        polished = state._replace(progress=progress, local=local)
        return select(state.certified, polished, self._branch(problem, state, sample, tol))

    def solution(self, problem: Univariate, state: State) -> Solution:
        """Return the best point, with what the polish knows around it."""
        return Solution(state.progress.x, state.local.surroundings)

    def _branch(self, problem: Univariate, state: State, sample: Sample, tol: Array) -> State:
        """Split the chosen piece at the sample, and choose the next."""
        (lower, upper), count = problem.interval, state.progress.nfev
        # The first two samples are the ends, which only fill in the values of the whole.
        left, right = state.pieces.take(state.chosen).split(sample)
        left, right = (
            select(count == 0, left._replace(at_a=sample.value), left),
            select(count == 1, right._replace(at_b=sample.value), right),
        )
        splitting = count > 1
        slope = jnp.maximum(left.least_slope(), jnp.where(count == 0, 0, right.least_slope()))
        steepest = jnp.maximum(state.steepest, slope)
        limit = _SAFETY * steepest if self.constant is None else jnp.full_like(slope, self.constant)
        spare = jnp.argmax(state.pieces.floor(limit))
        pieces = state.pieces.put(state.chosen, select(count == 0, right, left))
        pieces = pieces.put(jnp.where(splitting, spare, -1), right)
        bracket = _around_best(state.local.bracket, sample, left, right, count == 0)
        best, floors = bracket.best, pieces.floor(limit)

        surveying = (count <= _SURVEY) & (self.constant is None)
        chosen = jnp.argmin(jnp.where(surveying, jnp.nan_to_num(pieces.a - pieces.b), floors))
        trial = pieces.take(chosen).lowest_point(jnp.where(surveying, 0, limit))

        scale, gap = limit * (upper - lower), best.value - floors.min()
        rounding = 4 * jnp.finfo(tol.dtype).eps * (jnp.abs(best.value) + limit * jnp.abs(best.x))
        allowed = tol * scale + rounding
        certified = (count > 0) & ~surveying & (gap <= allowed)
        lost = splitting & (state.pieces.take(spare).floor(limit) < best.value - allowed)
        status = first_status(
            (~jnp.isfinite(upper - lower), Status.INVALID_INPUT),
            (~jnp.isfinite(sample.value), Status.NONFINITE),
            (steepest > limit, Status.INVALID_INPUT),
            (lost, Status.STALLED),
        )
        optimality = jnp.where(count > 0, jnp.maximum(safe_divide(gap, scale), 0), jnp.inf)
        nit = state.progress.nit + (count > 0)
        progress = Progress(best.x, best.value, optimality, status, nit, count + 1)
        polish = best.x + GOLDEN * (bracket.far.sample.x - best.x)
        plan = state.local.plan._replace(
            trial=jnp.select([count == 0, certified], [upper, polish], trial)
        )
        local = state.local._replace(bracket=bracket, others=(best, best), plan=plan)
        return State(progress, pieces, chosen.astype(jnp.int32), steepest, local, certified)


def _around_best(
    bracket: Bracket, sample: Sample, left: Piece, right: Piece, first: Array
) -> Bracket:
    """Keep the best sample between its two neighbours."""
    yes = jnp.array(True)
    low = End(sample._replace(x=left.a, value=left.at_a), yes, yes)
    high = End(sample._replace(x=right.b, value=right.at_b), yes, yes)
    inside = (bracket.low.sample.x <= sample.x) & (sample.x <= bracket.high.sample.x)
    narrowed = select(inside, bracket.cut(sample, yes), bracket)
    return select(first | (sample.value < bracket.best.value), Bracket(low, sample, high), narrowed)
