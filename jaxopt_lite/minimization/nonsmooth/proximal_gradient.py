"""The accelerated proximal gradient method."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.monitor import Patience
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.registry import register
from jaxopt_lite.core.tolerances import ROUNDINGS, precision
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.minimization.nonsmooth.composite import Composite
from jaxopt_lite.minimization.nonsmooth.flat_term import flatten_term
from jaxopt_lite.minimization.nonsmooth.prox.parameters import length
from jaxopt_lite.minimization.nonsmooth.prox.term import Term, require_term
from jaxopt_lite.minimization.nonsmooth.sizes import start_size
from jaxopt_lite.minimization.nonsmooth.stationarity import Iterate, Probes
from jaxopt_lite.minimization.oracle import Point, evaluate
from jaxopt_lite.minimization.record import Change, Record, compare, indicators, is_unbounded
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.steps.scaling import typical_size
from jaxopt_lite.tracing.control import all_finite, select, when

_FIRST_MOVE = 0.5  # as a fraction of the start's size
_STRAIN = 1.05  # step times curvature, up to which a step fits; above 1, so that 1 / L always does
_GROWTH, _FAST_GROWTH = 1.1, 2.0  # of the step; the second until it meets curvature
_SHRINK = (0.1, 0.5)


class Plan(NamedTuple):
    """The next evaluation.

    Attributes:
        place: Where.
        is_base: Whether that is a point to step from, or else the end of a proximal step.
        base: The last point to step from: the textbook's `y`.
        slope: The subgradient of the term at the end of the proximal step.
        step: The step size.
        run: The number of steps since the momentum was last dropped.
        cut: Whether the step size has ever been too large.
    """

    place: Array
    is_base: Array
    base: Point
    slope: Array
    step: Array
    run: Array
    cut: Array


class State(NamedTuple):
    """A solve in flight. `point` is of the smooth part, and `residual` a subgradient of the sum."""

    progress: Progress
    point: Point
    penalty: Array
    residual: Array
    record: Record
    patience: Patience
    plan: Plan
    probes: Probes


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class ProximalGradient(MinimizeMethod):
    """Gradient steps on `fun`, each followed by a term's proximal operator: `"proximal-gradient"`.

    It minimises `fun(x) + prox(x)`, where `fun` is smooth, and the result's `fun` is that sum.
    Pick it for the lasso and its kin, or for a set that is easy to project onto: zeros come out
    exact, and no matrix is formed. The step size adapts to the curvature, and the momentum is
    dropped whenever it points uphill, which makes the convergence linear on a strongly convex sum.

    Attributes:
        prox: The nonsmooth term, from `jl.prox`. Its parameters may be traced and differentiated.
            Only a separable one combines with `lower` and `upper`.
        accelerated: Whether to use momentum (FISTA), or not (ISTA).
        step_size: The first and longest step. It is cut only if it exceeds 1 over the curvature.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> misfit = lambda x: jnp.sum((x - jnp.array([3.0, 0.2])) ** 2) / 2
        >>> def lasso(weight):
        ...     method = jl.ProximalGradient(prox=jl.prox.l1(weight))
        ...     return jl.minimize(misfit, jnp.ones(2), method=method).x
        >>> print(lasso(0.5).round(3), jax.jacobian(lasso)(0.5).round(3) + 0)
        [2.5 0. ] [-1.  0.]

    References:
        A. Beck and M. Teboulle, A fast iterative shrinkage-thresholding algorithm for linear
        inverse problems, SIAM Journal on Imaging Sciences 2, 2009.
        B. O'Donoghue and E. Candès, Adaptive restart for accelerated gradient schemes,
        Foundations of Computational Mathematics 15, 2015.
    """

    name: ClassVar[str] = "proximal-gradient"
    max_iterations: ClassVar[int] = 10_000  # convergence is linear
    takes_bounds: ClassVar[bool] = True
    steps_per_iteration: ClassVar[int] = 20

    prox: Term | None = field(default=None, compare=False)
    accelerated: bool = True
    step_size: Any = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.prox is not None:
            require_term("prox", self.prox)
        if self.step_size is not None:
            length("step_size", self.step_size)

    def formulate(self, request: Request) -> Composite:
        """Trace the term."""
        self.check(request)
        term = longest = None
        if self.prox is not None:
            if request.box is not None and not self.prox.separable:
                raise ValueError(
                    "`prox` couples the variables, so `lower` and `upper` cannot be added to it: "
                    "use `jl.primal_dual` with `jl.prox.box`, or a term that includes the bounds."
                )
            term = flatten_term("prox", self.prox, request.layout, request.dtype)
        if self.step_size is not None:
            longest = length("step_size", self.step_size).tree.astype(request.dtype)
        return Composite(request=request, term=term, longest=longest)

    def default_tol(self, dtype: Any) -> float:
        """Leave two digits for the conditioning, which turns a backward error into one of `x`."""
        return super().default_tol(dtype) / 100

    def init(self, problem: Composite) -> State:
        """Make the start the first point to step from."""
        x = problem.start
        zeros, zero, no = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.asarray(False)
        point = Point(x, zero, zeros)
        plan = Plan(x, ~no, point, zeros, zero + 1, jnp.zeros((), jnp.int32), no)
        return State(
            Progress.start(x),
            point,
            zero,
            zeros,
            Record.blank(x),
            Patience.start(x.dtype),
            plan,
            Probes.blank(x),
        )

    def step(self, problem: Composite, state: State, tol: Array) -> State:
        """Evaluate a point to step from, the end of a step, or a probe of the stopping test."""
        request, plan, first = problem.request, state.plan, state.progress.nfev == 0
        probing, before = state.probes.left > 0, _iterate(problem, state, tol)
        trial = evaluate(request, jnp.where(probing, state.probes.place(before), plan.place))
        finite = all_finite(trial)
        trial = select(finite, trial, state.point)  # keeps NaN out of unrolled derivatives

        after, moved = self._advance(problem, state, trial, finite, first)
        moved &= ~probing
        y = lax.stop_gradient(trial.gradient - state.point.gradient)
        waited = state._replace(probes=state.probes.after(before, y))
        state = select(probing, waited, after)

        iterate, nit = _iterate(problem, state, tol), state.progress.nit + moved
        test, idle, patience = state.probes, state.patience.idle, 20 + nit // 4
        error = test.error(iterate, *lax.stop_gradient((state.point.gradient, state.plan.step)))
        error = jnp.where(nit == 0, 1, error)
        passes = (nit > 0) & (error <= test.limit(iterate))
        converged = passes & ((probing & (test.left == 0)) | (error == 0))
        stuck = state.plan.step < jnp.finfo(problem.dtype).tiny / precision(tol)
        status = first_status(
            (first & ~finite, Status.NONFINITE),
            (converged, Status.CONVERGED),
            (is_unbounded(request, iterate.point, iterate.record.reduction), Status.UNBOUNDED),
            (stuck | ((idle > 2 * patience) & ~passes), Status.STALLED),
        )
        # Rounds at ever longer intervals keep the rows roughly right for the next judgement.
        lull, routine = idle >= patience, (nit & (nit - 1) == 0) & (nit % 3 == 1)  # 1, 4, 16, ...
        due = moved & (passes | routine | (lull != test.lenient))
        optimality = jnp.where(converged & (error > tol), 0, error)
        value, optimality = select(
            first & ~finite, (jnp.inf,) * 2, (iterate.point.value, optimality)
        )
        return state._replace(
            progress=Progress(
                state.point.x, value, optimality, status, nit, state.progress.nfev + 1
            ),
            probes=select(due, test.renewed(lull), test),
        )

    def solution(self, problem: Composite, state: State) -> Solution:
        """Return the point, with the step size for its fixed-point equation."""
        return Solution(state.point.x, state.plan.step)

    def _advance(
        self, problem: Composite, state: State, trial: Point, finite: Array, first: Array
    ) -> tuple[State, Array]:
        """Judge the planned point and plan the next. Say too whether `x` has moved."""
        plan, penalty = state.plan, problem.penalty(trial.x)
        size = typical_size(state.record.largest, problem.request.start)
        stride = compare(plan.base, trial, finite, state.record, size)
        move = compare(state.point, trial, finite, state.record, size)
        change = jnp.nan_to_num(move.actual + (penalty - state.penalty), neginf=0)
        rose = change > ROUNDINGS * precision(change) * (jnp.abs(trial.value) + jnp.abs(penalty))
        strain = lax.stop_gradient(_strain(stride, trial.x, plan.step))
        fits = finite & (strain <= _STRAIN)
        moved = ~plan.is_base & fits & ~(rose & (plan.run > 1))

        uphill = ~plan.is_base & fits & (~moved | (stride.s @ move.s < 0))
        run = jnp.where(uphill | ~finite, 0, plan.run + (moved & bool(self.accelerated)))
        point = select(moved | first, trial, state.point)
        base = select(plan.is_base & finite, trial, select(moved | (run == 0), point, plan.base))
        step = when(first, lambda: _first_step(problem, trial), _adapted(problem, plan, strain))

        ahead, momentum = moved & (run > 1), (run - 1).astype(step.dtype) / (run + 2)
        aim = base.x - step * base.gradient
        landing = problem.prox(aim, step)
        place = jnp.where(ahead, problem.request.project(point.x + momentum * move.s), landing)
        cut = plan.cut | (~plan.is_base & ~fits)

        whole = Point(trial.x, trial.value + penalty, trial.gradient + plan.slope)
        move = move._replace(actual=change)
        record = state.record.after(move, trial.x)
        signs = indicators(whole, move, record.largest, problem.start, moved)
        return state._replace(
            point=point,
            penalty=jnp.where(moved | first, penalty, state.penalty),
            residual=jnp.where(moved, whole.gradient, state.residual),
            record=select(moved, record, state.record),
            patience=select(moved, state.patience.after(signs), state.patience),
            plan=Plan(place, ahead, base, (aim - landing) / step, step, run, cut),
        ), moved


def _iterate(problem: Composite, state: State, tol: Array) -> Iterate:
    whole = Point(state.point.x, state.point.value + state.penalty, state.residual)
    return lax.stop_gradient(Iterate(problem.request, whole, state.record, tol))


def _strain(stride: Change, x: Array, step: Array) -> Array:
    """Return the step size times the curvature that it met. A move of rounding size shows none."""
    distance = stable_norm(stride.s)
    strain = safe_divide(2 * (stride.actual - stride.linear), distance) * safe_divide(
        step, distance
    )
    unseen = jnp.all(jnp.abs(stride.s) <= 2 * precision(x) * jnp.abs(x))
    return jnp.where(jnp.isfinite(stride.actual), jnp.where(unseen, 1, strain), jnp.inf)


def _first_step(problem: Composite, start: Point) -> Array:
    if problem.longest is not None:
        return lax.stop_gradient(problem.longest)
    x, gradient = lax.stop_gradient((start.x, start.gradient))
    slope = jnp.max(jnp.abs(gradient) + jnp.abs(lax.stop_gradient(problem).penalty_slope(x)))
    return lax.stop_gradient(safe_divide(_FIRST_MOVE * start_size(problem.request), slope, 1))


def _adapted(problem: Composite, plan: Plan, strain: Array) -> Array:
    growth = jnp.where(plan.cut & (strain > 0), _GROWTH, _FAST_GROWTH)
    factor = jnp.where(strain <= _STRAIN, growth, jnp.clip(1 / jnp.nan_to_num(strain), *_SHRINK))
    step = jnp.where(plan.is_base, plan.step, factor * plan.step)
    return lax.stop_gradient(
        step if problem.longest is None else jnp.minimum(step, problem.longest)
    )
