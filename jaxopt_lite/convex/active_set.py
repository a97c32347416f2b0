"""The primal active-set method."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.convex.method import ConvexMethod, Proposal, State
from jaxopt_lite.convex.nullspace import NullSpace, stationary_point
from jaxopt_lite.convex.optimality import ROUNDING, column_scales, fractions, peak, row_scales
from jaxopt_lite.convex.problem import QuadraticProblem
from jaxopt_lite.convex.qp import Point, RowForm
from jaxopt_lite.convex.tableau import significant
from jaxopt_lite.core.registry import register


class WorkingSet(NamedTuple):
    """A point, the inequalities held as equalities, and the iterations since the point moved."""

    x: Array
    active: Array
    in_place: Array


@register("quadprog")
@dataclass(frozen=True)
class ActiveSet(ConvexMethod):
    """Minimise on a working set of rows, adding or dropping one at a time: `"active-set"`.

    It first reaches feasibility by minimising the sum of violations, and then stays feasible
    while the objective falls. Pick it for a sequence of small, similar programs: from the last
    solution as `x0`, it takes about one iteration for each row that changes.

    Examples:
        >>> import jaxopt_lite as jl
        >>> P, rows = [[2, -3], [-3, 20]], [[-2, -1], [-1, -1]]
        >>> cold = jl.quadprog(P, [0, 0], rows, [-4, 5], method="active-set")
        >>> warm = jl.quadprog(P, [0, 1], rows, [-4, 5], method="active-set", x0=cold.x)
        >>> print(f"{47 * cold.x[0]:.2f} {47 * cold.x[1]:.2f} {warm.nit}")
        86.00 16.00 0

    References:
        J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, 2006, section 16.5.
    """

    name: ClassVar[str] = "active-set"
    descends: ClassVar[bool] = True

    def begin(self, problem: QuadraticProblem) -> WorkingSet:
        """Start from the warm start, or from the point of the box nearest to 0."""
        form, zero = problem.form, jnp.zeros((), jnp.int32)
        if problem.start is not None and problem.guess is not None:
            return WorkingSet(problem.start.x, problem.guess, zero)
        x = form.onto_bounds(jnp.zeros_like(form.q))
        return WorkingSet(x, jnp.zeros_like(form.finite), zero)

    def iterate(
        self, problem: QuadraticProblem, state: State, tol: Array
    ) -> tuple[WorkingSet, Proposal]:
        """Move within the working set; add the row that blocks, or else drop one that pulls."""
        form, (x, active, in_place) = lax.stop_gradient((problem.form, state.own))
        used = form.equal | active
        space = NullSpace.of(form, used)
        for _ in range(2):  # onto the working set, to rounding
            x += space.pseudoinverse @ jnp.where(used, form.b - form.rows(x), 0)
        excess, margin = form.rows(x) - form.b, tol / 2 * row_scales(form, x)
        contradiction = jnp.where(used, excess, 0)
        consistent = jnp.all(jnp.abs(contradiction) <= margin)
        broken = form.unequal & ~active & (excess > margin)
        feasible = ~broken.any()

        # Phase one is a linear program, whose cost is the sum of the broken rows.
        pull = form.combine(broken.astype(x.dtype))
        gradient = jnp.where(feasible, form.curvature(x) + form.q, pull)
        z = -gradient @ space.pseudoinverse
        phase = replace(form, q=jnp.where(feasible, form.q, pull))
        scales = column_scales(phase, Point(jnp.where(feasible, x, 0), z))
        slope = -jnp.where(feasible, space.flat, space.free) @ (gradient + form.combine(z))
        sliding = jnp.any(jnp.abs(slope) > tol / 2 * scales)
        minimum = stationary_point(problem.form, space, Point(x, z))
        direction = jnp.where(sliding, slope, jnp.where(feasible, minimum.x - x, 0))

        cycling = in_place > x.size
        idle = form.unequal & ~active
        length, blocking = _ratio_test(form, idle, excess, margin, direction, sliding, cycling)
        blocked, arrived = blocking.any(), ~sliding & ~blocking.any()
        moved = jnp.where(arrived & feasible, minimum.x, x + length * direction)
        z = jnp.where(feasible, minimum.z, z)
        pulling = jnp.where(active & arrived, -z * fractions(form, scales) - tol / 2, 0)
        dropped = _first(jnp.where(cycling, pulling > 0, pulling))

        # A warm start may name rows that contradict each other. It is then given up.
        ended = jnp.where(consistent, ~blocked & ~dropped.any(), ~active.any())
        following = WorkingSet(
            moved,
            consistent & (active | blocking) & ~dropped,
            jnp.where(jnp.any(jnp.abs(form.rows(moved - x)) > margin), 0, in_place + 1),
        )
        certificate = Point(slope, jnp.where(consistent, z + broken, contradiction))
        point = Point(problem.form.onto_bounds(moved, following.active), z)
        return following, Proposal(point, certificate, ended, ended)


def _ratio_test(
    form: RowForm,
    idle: Array,
    excess: Array,
    margin: Array,
    direction: Array,
    endless: Array,
    by_index: Array,
) -> tuple[Array, Array]:
    """Return how far to go, and the row that is then met: from inside, or a broken one mended."""
    direction = lax.stop_gradient(direction)
    rates = form.rows(direction)
    toward = jnp.where(excess > margin, -rates, rates)
    noise = ROUNDING * jnp.finfo(rates.dtype).eps * peak(direction)
    closing = idle & significant(rates) & (toward > noise)
    closing &= endless | (excess + rates > margin)
    ratios = jnp.where(closing, jnp.maximum(-excess / rates, 0), jnp.inf)
    length = jnp.min(ratios, initial=jnp.inf)
    tied = closing & (ratios <= length)
    return jnp.where(closing.any(), length, 0), _first(jnp.where(tied & ~by_index, toward, tied))


def _first(scores: Array) -> Array:
    """Mark the first of the highest scores, if it is positive."""
    best = (scores > 0) & (scores == jnp.max(scores, initial=0))
    return best & (jnp.cumsum(best) == 1)
