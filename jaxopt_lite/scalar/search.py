"""The search that all local methods share. They differ in the step that they propose.

A method's own step is taken only if it stays inside the bracket and halves the step before the
last. Otherwise the bracket is divided, or grown toward a side without a bound, so that every
method converges.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.scalar.bracket import Bracket, End
from jaxopt_lite.scalar.problem import GOLDEN, SPARE_STARTS, Sample, Univariate
from jaxopt_lite.scalar.state import Growth, Plan, State, horizon
from jaxopt_lite.tracing.control import select

# A bracket this many tolerances wide shows the function's shape, and not its rounding.
_WIDE = 1e3

# Values alone cannot show that a bound holds, so a point this fraction of the bracket inside it is
# tried at once. If that is higher, little is left to search.
_BESIDE_BOUND = 1e-4

# A bound is evaluated once the best point is within this fraction of the way from the start.
_NEAR_BOUND = 1e-2

# Toward a side without a bound, a model is trusted for this many times the present scale.
_EXTRAPOLATION = 100


@dataclass(frozen=True)
class ScalarMethod(Method):
    """A method of `minimize_scalar`."""

    def check(self, problem: Univariate) -> None:
        """Refuse a problem that the method cannot take."""


@dataclass(frozen=True)
class LocalMethod(ScalarMethod):
    """A method that narrows a bracket around a local minimum.

    Attributes:
        order: How many derivatives it evaluates.
    """

    order: ClassVar[int] = 0

    def interpolate(self, bracket: Bracket, others: tuple[Sample, Sample]) -> tuple[Array, Array]:
        """Return a step from the best point, and whether there is a model with a minimum."""
        return jnp.zeros_like(bracket.best.x), jnp.array(False)

    def default_tol(self, dtype: Any) -> float:
        """Ask for most of the digits. A search by values stops sooner, where they are level."""
        return float(jnp.finfo(dtype).eps) ** 0.75

    def init(self, problem: Univariate) -> State:
        """Make the start the first trial point."""
        return _started(problem, problem.start)

    def step(self, problem: Univariate, state: State, tol: Array) -> State:
        """Evaluate the trial point, narrow the bracket by it, and place the next."""
        after = self.absorb(problem, state, problem.sample(state.plan.trial, self.order), tol)
        if problem.has_start:
            return after
        # A start that the user did not choose is no reason to fail.
        turn = state.progress.nfev
        again = _started(problem, problem.spare_start(turn))
        again = again._replace(progress=again.progress._replace(nfev=turn + 1))
        failed = after.progress.status == Status.NONFINITE.value
        return select(failed & (turn < SPARE_STARTS), again, after)

    def solution(self, problem: Univariate, state: State) -> Solution:
        """Return the best point, with what is known around it."""
        return Solution(state.progress.x, state.surroundings)

    def absorb(self, problem: Univariate, state: State, sample: Sample, tol: Array) -> State:
        """Do all of a step but the evaluation."""
        first, before = state.progress.value == jnp.inf, state.bracket.best
        usable = jnp.isfinite(sample.value) & ~jnp.isnan(sample.slope)
        narrowed = self._narrowed(problem, state, sample)
        bracket = select(first, state.bracket._replace(best=sample), narrowed).tightened()
        best, moved = bracket.best, bracket.best.x != before.x
        others = select(first, (sample, sample), self._others(state, sample, moved, usable))

        tol = jnp.maximum(tol, 2 * jnp.finfo(tol.dtype).eps)
        least = lax.stop_gradient(tol * jnp.abs(best.x) + _smallest(problem.start)) / 2
        if self.order == 0:
            least = jnp.maximum(least, bracket.resolution())
        # Once one side has been followed to the horizon, the other starts with a short stride.
        growth = select(jnp.abs(sample.x) >= horizon(tol), Growth.at(best.x), state.plan.growth)
        last, section = state.plan._replace(growth=growth), 0.5 if self.order else GOLDEN
        plan = place(problem, bracket, last, self.interpolate(bracket, others), section, least)
        if self.order == 0:
            arrived = moved & problem.is_bound(best.x)
            inward = jnp.where(arrived, before.x - best.x, 0)
            beside = best.x + jnp.sign(inward) * jnp.maximum(_BESIDE_BOUND * jnp.abs(inward), least)
            plan = plan._replace(
                trial=problem.interval.project(jnp.where(arrived, beside, plan.trial))
            )

        gap, depth, reduction = lax.stop_gradient(
            (jnp.maximum(*bracket.gaps), bracket.depth, before.value - best.value)
        )
        closed = (gap <= 2 * least) & bracket.is_explored
        escaped = jnp.abs(best.x) >= horizon(tol)
        # Toward a limit the falls fade; toward a pole the bracket deepens as it narrows.
        deepened = closed & (state.depth > 0) & (state.depth < depth)
        if self.order > 0:
            # Beside a pole `|f'| gap` is of the order of the depth, or more. A depth that the
            # slope cannot nearly account for is the rounding of terms that cancel.
            deepened &= depth < _WIDE * jnp.abs(best.slope) * gap
        falling = (escaped & (reduction >= state.reduction / 2)) | deepened
        status = first_status(
            (first & ~usable, Status.NONFINITE),
            (falling | (sample.value == -jnp.inf), Status.UNBOUNDED),
            (closed & ~escaped & bracket.holds_minimum(problem.interval), Status.CONVERGED),
            (closed | escaped, Status.STALLED),
        )
        optimality = gap / jnp.maximum(jnp.abs(best.x), 2 * least / tol)
        nit, nfev = state.progress.nit + ~first, state.progress.nfev + 1
        return State(
            Progress(best.x, best.value, optimality, status, nit, nfev),
            bracket,
            others,
            plan,
            jnp.where(moved, reduction, state.reduction),
            jnp.where(gap > _WIDE * least, jnp.maximum(depth, state.depth), state.depth),
        )

    def _narrowed(self, problem: Univariate, state: State, sample: Sample) -> Bracket:
        """Return the bracket after a sample."""
        bracket, best = state.bracket, state.bracket.best
        defined = ~jnp.isnan(sample.value) & ~jnp.isnan(sample.slope)
        lower, higher = sample.value < best.value, sample.value > best.value
        better, risen = lower | (problem.is_bound(sample.x) & ~higher), higher
        if self.order > 0:
            # Slopes place a minimum to twice the digits, so values overrule them only clearly.
            margin = jnp.finfo(best.x.dtype).eps ** 0.5 * (jnp.abs(best.value) + state.depth)
            onward = sample.slope * jnp.sign(sample.x - best.x)
            flatter = jnp.abs(sample.slope) < jnp.abs(best.slope)
            better = (onward < 0) | flatter | (sample.value < best.value - margin)
            better &= sample.value <= best.value + margin
            risen = higher | (onward > 0)
        better &= defined & jnp.isfinite(sample.value)

        # Toward a side without a bound, a level value shows only that the stride was too short.
        # If it is level all the way out, that side has nothing to offer.
        side: End = select(sample.x < best.x, bracket.low, bracket.high)
        level = jnp.isinf(side.sample.x) & defined & ~risen
        given_up = bracket.cut(sample, jnp.array(False), at=best.x)
        kept = select(jnp.abs(sample.x) < horizon(best.x), bracket, given_up)
        blank = Sample(sample.x, jnp.full_like(best.x, jnp.nan), *[jnp.zeros_like(best.x)] * 2)
        cut = bracket.cut(select(defined, sample, blank), risen & defined)
        return select(better, bracket.moved(sample, lower), select(level, kept, cut))

    def _others(
        self, state: State, sample: Sample, moved: Array, usable: Array
    ) -> tuple[Sample, Sample]:
        """Keep the two best points after the best, or with slopes the latest."""
        best, (second, third) = state.bracket.best, state.others
        beats_second = (sample.value <= second.value) | (second.x == best.x) | (self.order > 0)
        beats_third = (sample.value <= third.value) | (third.x == best.x) | (third.x == second.x)
        kept = select(beats_second, (sample, second), (second, select(beats_third, sample, third)))
        return select(moved, (best, second), select(usable, kept, state.others))


def _started(problem: Univariate, x: Array) -> State:
    """Return a search whose first trial point is `x`."""
    bracket, zero = Bracket.around(x, problem.interval), jnp.zeros_like(x)
    plan = Plan(x, (zero + jnp.inf, zero + jnp.inf), Growth.at(x))
    return State(Progress.start(x), bracket, (bracket.best, bracket.best), plan, zero, zero)


def _smallest(start: Array) -> Array:
    """Return the accuracy to seek at zero, where no relative one can be reached."""
    info = jnp.finfo(start.dtype)
    size = jnp.where(start == 0, 1, jnp.minimum(jnp.abs(start), 1))
    return jnp.maximum(info.eps**2 * size, 4 * info.tiny)


def place(
    problem: Univariate,
    bracket: Bracket,
    last: Plan,
    proposal: tuple[Array, Array],
    section: float,
    least: Array,
) -> Plan:
    """Plan a step of at least `least`: the proposal, or `section` of the longer side."""
    x, far, growth = bracket.best.x, bracket.far.sample.x, last.growth
    below, above = lax.stop_gradient(bracket.gaps)
    outward, endless = jnp.where(below > above, -1, 1), jnp.isinf(far)
    whole = jnp.where(endless, x, far) - x

    step, valid = proposal
    inside = (-below < step) & (step < above)
    shrinking = (jnp.abs(step) < last.steps[1] / 2) & (last.steps[1] > least)
    reach = _EXTRAPOLATION * jnp.maximum(jnp.abs(x), growth.stride)
    # A step too short to tell from `x` may seem to leave a bracket that ends there.
    trusted = valid & (inside | (jnp.abs(step) < least)) & shrinking
    trusted &= ~endless | (jnp.abs(step) <= reach)
    beyond = valid & ~inside & (step * outward > 0)
    cramped = trusted & (jnp.minimum(below + step, above - step) < least)
    step = jnp.where(trusted, step, jnp.where(endless, outward * growth.stride, section * whole))
    # The closing step: it should fail, and so bring the far end in.
    step = jnp.where(cramped | (jnp.abs(step) < least), outward * least, step)
    trial = jnp.clip(x + step, -horizon(x), horizon(x))

    # A minimum on a bound would be approached for ever, so the bound itself is tried.
    for end, gap, sign in ((bracket.low, below, -1), (bracket.high, above, 1)):
        near = gap <= _NEAR_BOUND * jnp.abs(end.sample.x - problem.start)
        due = near | (jnp.maximum(below, above) <= 2 * least) | (beyond & (outward == sign))
        trial = jnp.where(due & ~end.seen & (gap > 0) & (gap < jnp.inf), end.sample.x, trial)

    length = lax.stop_gradient(jnp.abs(step))
    room = lax.stop_gradient(jnp.where(endless, length, jnp.abs(whole)))
    return Plan(
        problem.interval.project(trial),
        (length, jnp.where(trusted, last.steps[0], room)),
        select(endless & ~trusted, growth.after(length), growth),
    )
