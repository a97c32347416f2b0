"""The primal-dual interior-point method with a filter line search.

A-3 to A-7 are the steps of algorithm A in Wächter and Biegler's paper.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.registry import register
from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.interface.settings import require_positive
from jaxopt_lite.linalg.saddle_point import Shifts, next_damping
from jaxopt_lite.minimization.constrained import central_path as path
from jaxopt_lite.minimization.constrained.central_path import Pairs
from jaxopt_lite.minimization.constrained.filter import Comparison, Filter
from jaxopt_lite.minimization.constrained.iterate import Change, Iterate
from jaxopt_lite.minimization.constrained.method import ConstrainedMethod
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.tracing.control import select

_PUSH = 0.01  # how far inside its bounds a start is put, as a fraction of the nearest length
_MIN_LENGTH = 1e-7  # of a step, as a fraction of the longest that the bounds allow


class BarrierProblem(NamedTuple):
    """The weight `mu` of the logarithms, and the slacks and their multipliers at the iterate."""

    mu: Array
    pairs: Pairs


class Search(NamedTuple):
    """A filter line search along Newton's step.

    Attributes:
        barrier: The problem that it works on.
        planned: The slacks and their multipliers at the trial point.
        backtrack: The trial's fraction of the longest step that the bounds allow.
        corrected: Whether the trial is a second-order correction.
        length: The trial's fraction of Newton's step.
        slope: The barrier function's derivative along that step.
        shifts: The multiples of the metric that the Hessian has needed.
        damping: The least such multiple to use.
    """

    barrier: BarrierProblem
    planned: Pairs
    filter: Filter
    backtrack: Array
    corrected: Array
    length: Array
    slope: Array
    shifts: Shifts
    damping: Array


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
        barrier: The first weight of the barrier, as a fraction of the objective's typical change.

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

    @property
    def takes_stages(self) -> bool:
        """Newton's system is then solved by Riccati's recursion."""
        return True

    def accept(self, problem: Constrained, control: Search, trial: Trial) -> tuple[Array, Search]:
        """Ask the filter. Failing that, correct a full step once, and then halve it. A-5 to A-7."""
        step, unit = _compare(control, trial.change), trial.change.origin.scaling.objective
        accepted = control.filter.accepts(step, unit) & trial.finite
        correct = (control.backtrack == 1) & ~control.corrected & trial.finite
        correct &= (step.after >= step.before) & (step.after > 0)
        backtrack = jnp.where(correct, 1, control.backtrack / 2)
        retry = control._replace(backtrack=backtrack, corrected=correct)
        success = _after_success(control)._replace(filter=control.filter.after(step, unit))
        return accepted, select(accepted, success, retry)

    def update_model(self, iterate: Iterate, model: BarrierProblem) -> BarrierProblem:
        """Lower `mu` once the barrier problem's error is below `10 mu`. A-3."""
        search, mu = iterate.move.step.control, model.mu
        pairs = path.moved_to(iterate, search.planned, iterate.live)
        solved = path.barrier_error(iterate, pairs, mu) <= path.NEAR * mu
        solved |= jnp.abs(search.slope) <= iterate.scaling.noise
        mu = jnp.where(solved, path.next_mu(mu, iterate.scaling.objective), mu)
        return select(iterate.move.moved, BarrierProblem(mu, pairs), model)

    def compute_step(self, iterate: Iterate, model: BarrierProblem, control: Search) -> Step:
        """Solve the primal-dual system, and apply the fraction-to-the-boundary rule. A-4."""
        (mu, pairs), damping, shifts = model, control.damping, control.shifts
        correction = jnp.where(control.corrected, _row_curvature(iterate, control), 0)
        newton = path.newton_step(iterate, pairs, mu, correction, damping, shifts.earlier)
        length = control.backtrack * newton.longest
        x, y, planned = newton.take(iterate, pairs, length)

        search = control._replace(
            barrier=lax.stop_gradient(model),
            planned=planned,
            filter=select(mu < control.barrier.mu, control.filter.emptied(), control.filter),
            length=length,
            slope=jnp.where(control.corrected, control.slope, newton.slope),
            shifts=shifts.record(newton.shift, damping),
        )
        return Step((x, y), search, stuck=control.backtrack < _MIN_LENGTH)

    def entry(self, problem: Constrained, x: Array, distance: Array | float) -> Array:
        """Move off the bounds."""
        if problem.request.box is None:
            return x
        lower, upper = box = problem.box
        largest = jnp.max(jnp.abs(x))
        common = jnp.where(largest > 0, jnp.minimum(largest, 1), 1)
        length = jnp.where((x == lower) | (x == upper), jnp.maximum(jnp.abs(x), common), jnp.abs(x))
        fraction = _PUSH * jnp.maximum(distance, jnp.finfo(x.dtype).eps ** 0.5)
        push = lax.stop_gradient(fraction * jnp.minimum(length, upper - lower))
        return box._replace(lower=lower + push, upper=upper - push).project(x)

    def first_model(self, iterate: Iterate) -> BarrierProblem:
        """Give the inequalities slacks, and them and the bounds multipliers."""
        mu = self.barrier * iterate.scaling.objective
        return BarrierProblem(mu, path.first_pairs(iterate, mu))

    def first_control(self, iterate: Iterate) -> Search:
        """Begin with an empty filter."""
        barrier = self.first_model(iterate)
        zero = jnp.zeros_like(barrier.mu)
        return Search(
            barrier=barrier,
            planned=barrier.pairs,
            filter=Filter.start(barrier.pairs.infeasibility),
            backtrack=zero + 1,
            corrected=jnp.asarray(False),
            length=zero + 1,
            slope=zero,
            shifts=Shifts(zero, zero),
            damping=zero,
        )


def _compare(search: Search, change: Change) -> Comparison:
    """Return what the trial does to the violation and to the barrier function."""
    (origin, point, actual), (mu, before) = change, lax.stop_gradient(search.barrier)
    after = lax.stop_gradient(path.moved_to(origin, search.planned, point))
    unit = origin.scaling.objective
    return Comparison(
        before=before.infeasibility,
        after=after.infeasibility,
        actual=(actual + path.barrier_change(origin, before, after, mu)) / unit,
        predicted=search.length * search.slope / unit,
        length=search.length,
        noise=origin.scaling.noise / unit,
    )


def _after_success(search: Search) -> Search:
    """Go back to full steps, and damp the next one if this one had to be cut."""
    shift = jnp.maximum(search.shifts.needed, search.damping)
    return search._replace(
        backtrack=jnp.ones_like(search.backtrack),
        corrected=jnp.asarray(False),
        shifts=search.shifts.after(),
        damping=next_damping(search.damping, shift, search.backtrack),
    )


def _row_curvature(iterate: Iterate, search: Search) -> Array:
    """Return by how much the rows at the trial missed their linearisation, per step length."""
    trial = path.residuals(iterate, iterate.last.point.constraints, search.planned)
    origin = path.residuals(iterate, iterate.point.constraints, search.barrier.pairs)
    return lax.stop_gradient(trial / search.length - (1 / search.length - 1) * origin)
