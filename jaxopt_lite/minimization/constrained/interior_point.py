"""The primal-dual interior-point method with a filter line search."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.settings import require_positive
from jaxopt_lite.linalg.saddle_point import Shifts, next_damping
from jaxopt_lite.minimization.constrained import central_path as path
from jaxopt_lite.minimization.constrained.central_path import Pairs
from jaxopt_lite.minimization.constrained.filter import Filter, Trial
from jaxopt_lite.minimization.constrained.iteration import Attempt, ConstrainedMethod, Proposal
from jaxopt_lite.minimization.constrained.model import Model
from jaxopt_lite.minimization.constrained.position import Position
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.tracing.control import select

_PUSH = 0.01  # how far inside its bounds a start is put, as a share of the nearest length
_MIN_LENGTH = 1e-7  # of a step, as a share of the longest that the bounds allow
_SHORT, _MAX_SHORT = 0.01, 10  # so many steps in a row below this length are a jam
_MAX_HINDERED = 5  # after so many rejected full steps in a row the filter is emptied, as in Ipopt


class Search(NamedTuple):
    """A line search on the barrier problem.

    Attributes:
        pairs: The slacks and their multipliers at the position.
        planned: Those at the trial point.
        barrier: The weight of the logarithms.
        shifts: The multiples of the metric that the Hessian has needed.
        damping: The least such multiple to use.
        share: The backtracking factor.
        corrected: Whether the trial is a second-order correction.
        length: The share of Newton's step that the trial takes.
        slope: The barrier function's derivative along that step.
        short: The number of short steps in a row.
        hindered: That of the steps whose first trial was rejected.
    """

    pairs: Pairs
    planned: Pairs
    barrier: Array
    filter: Filter
    shifts: Shifts
    damping: Array
    share: Array
    corrected: Array
    length: Array
    slope: Array
    short: Array
    hindered: Array


@register("minimize")
@dataclass(frozen=True)
class NonlinearInteriorPoint(ConstrainedMethod):
    """Newton's method on a sequence of barrier problems, as in Ipopt: `"interior-point"`.

    Inequalities get slacks, and slacks and bounds a logarithmic barrier whose weight falls
    superlinearly. Each step solves the primal-dual system with the exact Hessian, shifted until
    the inertia is right. A filter accepts it if it lowers the barrier function or the violation;
    failing that come a second-order correction, shorter steps, and feasibility restoration. This
    is the default under constraints, and the method to pick for poor starts and for batches.

    Attributes:
        barrier: The first weight of the barrier, as a share of the objective's typical change.

    Examples:
        >>> import jaxopt_lite as jl
        >>> disc = lambda x: x @ x - 2
        >>> result = jl.minimize(lambda x: x.sum(), [3.0, 0.0], leq=disc)
        >>> print(f"{result.x[0]:.3f} {result.x[1]:.3f} {result.multipliers.leq:.3f}")
        -1.000 -1.000 0.500

    References:
        A. Wächter and L. T. Biegler, On the implementation of an interior-point filter
        line-search algorithm for large-scale nonlinear programming, Math. Program. 106, 2006.
    """

    name: ClassVar[str] = "interior-point"

    barrier: float = 0.01

    def __post_init__(self) -> None:
        require_positive(barrier=self.barrier)

    def entry(self, problem: Constrained, x: Array, distance: Array | float) -> Array:
        """Move off the bounds."""
        if problem.request.box is None:
            return x
        lower, upper = box = problem.box
        largest = jnp.max(jnp.abs(x))
        common = jnp.where(largest > 0, jnp.minimum(largest, 1), 1)
        length = jnp.where((x == lower) | (x == upper), jnp.maximum(jnp.abs(x), common), jnp.abs(x))
        share = _PUSH * jnp.maximum(distance, jnp.finfo(x.dtype).eps ** 0.5)
        push = lax.stop_gradient(share * jnp.minimum(length, upper - lower))
        return box._replace(lower=lower + push, upper=upper - push).project(x)

    def start(self, here: Position) -> Search:
        """Give the inequalities slacks, and them and the bounds multipliers."""
        barrier = self.barrier * here.scales.objective
        pairs = path.first_pairs(here, barrier)
        empty = Filter.start(pairs.infeasibility)
        zero, one, no = jnp.zeros_like(barrier), jnp.ones_like(barrier), jnp.asarray(False)
        shifts, count = Shifts(zero, zero), no.astype(jnp.int32)
        return Search(pairs, pairs, barrier, empty, shifts, zero, one, no, one, zero, count, count)

    def accepts(self, here: Position, own: Search, trial: Model, rise: Array) -> Array:
        """Ask the filter."""
        return own.filter.accepts(_as_trial(here, own, trial, rise), here.scales.objective)

    def propose(self, here: Position, own: Search, last: Attempt) -> tuple[Search, Proposal]:
        """Lower the barrier if its problem is solved, and step toward the central path."""
        moved, unit = last.accepted & ~last.fresh, here.scales.objective
        trial = _as_trial(last.origin, own, last.trial, last.rise)
        reached = path.settle(here, own.planned, own.barrier)
        pairs = select(moved, reached, own.pairs)
        lost = jnp.abs(own.slope) <= here.scales.noise
        solved = (path.error(here, pairs, own.barrier) <= path.NEAR * own.barrier) | lost
        barrier = jnp.where(moved & solved, path.lowered(own.barrier, unit), own.barrier)
        filter_ = select(moved, own.filter.after(trial, last.origin.scales.objective), own.filter)
        hindered = _streak(own.hindered, moved, (own.share < 1) | own.corrected)
        outdated = (barrier < own.barrier) | (hindered >= _MAX_HINDERED)
        filter_, hindered = select(outdated, (filter_.emptied(), 0), (filter_, hindered))

        # A full step that fails by the curvature of the constraints is corrected once.
        full = ~last.accepted & (own.share == 1) & ~own.corrected
        correct = full & jnp.isfinite(last.rise) & (trial.after >= trial.before) & (trial.after > 0)
        share = jnp.where(last.accepted | correct, 1, own.share / 2)
        curvature = path.residuals(here, last.trial.constraints, own.planned) / own.length
        curvature -= (1 / own.length - 1) * path.residuals(here, here.model.constraints, pairs)
        correction = jnp.where(correct, lax.stop_gradient(curvature), 0)
        shifts = own.shifts.after(moved, own.share < 1)
        used = jnp.maximum(own.shifts.needed, own.damping)
        damping = jnp.where(moved, next_damping(own.damping, used, own.share), own.damping)
        newton = path.newton_step(here, pairs, barrier, correction, damping, shifts.earlier)
        length = share * newton.longest
        x, y, planned = newton.take(here, pairs, length)

        short = _streak(own.short, moved, own.length < _SHORT)
        jammed = (short >= _MAX_SHORT) & (last.errors.feasibility > last.tol)
        shifts = shifts._replace(needed=jnp.where(newton.shift > damping, newton.shift, 0))
        slope = jnp.where(correct, own.slope, newton.slope)
        line = (share, correct, length, slope, short, hindered)
        search = Search(pairs, planned, barrier, filter_, shifts, damping, *line)
        return search, Proposal(x, y, jammed | (share < _MIN_LENGTH))


def _streak(count: Array, moved: Array, holds: Array) -> Array:
    """Count the steps in a row for which a condition holds."""
    return jnp.where(moved, jnp.where(holds, count + 1, 0), count)


def _as_trial(here: Position, own: Search, trial: Model, rise: Array) -> Trial:
    """Describe the step from `own.pairs` to `trial` for the filter."""
    before, after = lax.stop_gradient((own.pairs, path.moved_to(here, own.planned, trial)))
    change = rise + path.barrier_change(here, before, after, own.barrier)
    unit = here.scales.objective
    return Trial(
        before.infeasibility,
        after.infeasibility,
        change / unit,
        own.length * own.slope / unit,
        own.length,
        here.scales.noise / unit,
    )
