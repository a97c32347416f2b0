"""A mixed-integer linear program as the driver sees it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.convex.optimality import default_tolerance
from jaxopt_lite.convex.problem import QuadraticProblem, prepare
from jaxopt_lite.convex.qp import QP
from jaxopt_lite.convex.scaled_matrix import ScaledMatrix, times
from jaxopt_lite.convex.simplex import Simplex, by_row, column_limits
from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.problem import Problem, Solution
from jaxopt_lite.discrete.dual_simplex import Vertex
from jaxopt_lite.discrete.lattice import grains, rounded_inwards
from jaxopt_lite.discrete.relaxation import Relaxation, leniency, residue, rounding
from jaxopt_lite.discrete.results import MILPResult
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import full_precision
from jaxopt_lite.tracing.manual_axes import restricted, varying_axes

_ROUNDINGS = 32  # of the largest variable, by which a small one that depends on it may be out


class Root(NamedTuple):
    """The program without integrality, as the simplex method solved it."""

    x: Array
    basis: Array
    status: Array


class Candidate(NamedTuple):
    """A point with whole integer variables. Its `value` is `inf` unless it is feasible."""

    x: Array
    reduced: Array
    value: Array


@register_dataclass
@dataclass(frozen=True)
class IntegerProblem(Problem):
    """A scaled program. The scales are powers of two, so whole numbers stay exact.

    Attributes:
        linear: The program without integrality. It alone carries derivatives.
        integrality: As the user gave it.
        relaxation: The program to search. If the root is unbounded it has no cost, since any
            feasible point then proves that the integer program is unbounded too.
        box: The bounds of the variables and slacks, rounded inwards.
        grains: The steps in which each row's sum moves, then the objective; 0 if there are none.
    """

    result_type: ClassVar = MILPResult

    linear: QuadraticProblem
    integrality: Array
    relaxation: Relaxation
    box: Box
    grains: Array
    root: Root

    @property
    def dtype(self) -> Any:
        """The float type of the solve."""
        return self.linear.dtype

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.integrality.size

    @property
    def integer(self) -> Array:
        """Which variables are integers."""
        return self.integrality == 1

    @property
    def unit(self) -> Array:
        """The user's 1 in each scaled variable."""
        return 1 / self.linear.scaling.columns

    @property
    def is_empty(self) -> Array:
        """Whether some bounds, or some equality, admit no whole numbers."""
        return jnp.any(self.box.lower > self.box.upper)

    def validate(self) -> Array:
        """Refuse what `linprog` does, and unknown kinds of variable."""
        unknown = jnp.any(~self.integer & (self.integrality != 0))
        return first_status((unknown, Status.INVALID_INPUT), (True, self.linear.validate()))

    def within(self, bounds: Box) -> Box:
        """Return the box of all columns, given that of the variables."""
        pairs = zip(bounds, self.box, strict=True)
        return Box(*(jnp.concatenate([own, side[self.size :]]) for own, side in pairs))

    def rounded(self, x: Array) -> Array:
        """Return the nearest point within the bounds whose integer variables are whole."""
        x = jnp.where(self.integer, jnp.round(x / self.unit) * self.unit + 0.0, x)
        x = Box(*(side[: self.size] for side in self.box)).project(x)
        return jnp.where(jnp.isfinite(x) & (x != 0), x, 0)

    def no_candidate(self, x: Array) -> Candidate:
        """Return `x` as a point not known to be feasible."""
        return Candidate(x, 0 * self.relaxation.cost, jnp.full((), jnp.inf, self.dtype))

    def candidate(self, vertex: Vertex) -> Candidate:
        """Round a vertex, and test it against the data."""
        lp, n = self.relaxation, self.size
        x = self.rounded(vertex.values[:n])
        values = lp.completed(x)
        broken = jnp.abs(values - self.box.project(values))[n:]
        feasible = jnp.all(broken <= self._allowed(x, lp.margins(vertex.tableau, values)[:n]))
        value = jnp.where(feasible & ~self.is_empty, jnp.sum(lp.cost[:n] * x), jnp.inf)
        return Candidate(x, vertex.reduced, value)

    def _allowed(self, x: Array, blur: Array) -> Array:
        """Return by how much `x` may break each row, its continuous entries known to `blur`."""
        lp, grain, eps = self.relaxation, self.grains[:-1], jnp.finfo(x.dtype).eps
        sizes, free = jnp.abs(lp.A), jnp.where(self.integer, 0, jnp.abs(x))
        allowed = 2 * lp.allowance(x) + times(sizes, jnp.where(self.integer, 0, blur))
        # A big M or an ill-conditioned basis blurs much, but may excuse only the last digit.
        credible = default_tolerance(x.dtype) * free + _ROUNDINGS * eps * free.max() + residue(x)
        credible = jnp.where(self.integer, eps * jnp.abs(x), credible)
        most = eps * jnp.abs(lp.b) + times(sizes, credible)
        # A sum of whole numbers that is out at all is out by a whole step.
        whole = jnp.where(grain > 0, grain / 2, jnp.inf)
        mixed = jnp.any((sizes > 0) & ~self.integer[None], axis=1)
        return jnp.minimum(allowed, jnp.where(mixed, most, whole))

    def gap(self, best: Candidate, bound: Array) -> Array:
        """Return the relative gap between a point and bounds, beyond the objective's rounding."""
        terms = jnp.sum(jnp.abs(self.relaxation.cost[: self.size] * best.x))
        excess = best.value - bound
        gap = jnp.where(excess <= rounding(self.dtype) * terms, 0, excess / jnp.abs(best.value))
        return jnp.where(best.value < jnp.inf, gap, jnp.inf)

    def solution(self, best: Candidate, bound: Array) -> Solution:
        """Return a point with its multipliers, and a bound on the optimum."""
        form, n = self.linear.form, self.size
        matters = jnp.concatenate([~self.integer, jnp.any((form.A != 0) & ~self.integer[None], 1)])
        z = by_row(form, jnp.where(matters, best.reduced[: n + len(form.A)], 0))
        unbounded = (self.root.status == Status.UNBOUNDED.value) & (bound < jnp.inf)
        bound = jnp.where(unbounded, -jnp.inf, jnp.minimum(bound, best.value))
        extra = (bound / self.linear.scaling.cost, self.gap(best, bound))
        return Solution(jnp.concatenate([best.x, self.linear.reported(z)]), extra)

    def unravel(self, x: Array) -> Array:
        """Return `x` in the user's units."""
        return self.linear.unravel(x)

    def report(self, solution: Solution) -> dict[str, Any]:
        """Undo the scaling, and add the bound."""
        x, z = self.linear.parts(solution.point)
        x = jnp.where(self.integer, lax.stop_gradient(x), x)
        fields = self.linear.report(Solution(jnp.concatenate([x, z])))
        del fields["basis"]
        return fields | dict(zip(("mip_dual_bound", "mip_gap"), solution.extra, strict=True))

    def conditions(self, point: Array, solution: Solution) -> Array:
        """Return the KKT conditions of the linear program with the integer variables held."""
        return self._held(solution.point).conditions(point, solution)

    def solve_linearized(
        self, conditions: Callable[[Array], Array], point: Array, rhs: Array
    ) -> Array:
        """Solve with that program's KKT matrix."""
        return self._held(point).solve_linearized(conditions, point, rhs)

    def _held(self, point: Array) -> QuadraticProblem:
        """Move the integer variables' terms into the limits, and drop their costs and bounds."""
        form, integer = self.linear.form, self.integer
        x = jnp.where(integer, lax.stop_gradient(point[: self.size]), 0)
        kept = jnp.concatenate([jnp.ones(len(form.A), bool), *(~integer for _ in form.sides)])
        held = replace(
            form,
            q=jnp.where(integer, 0, form.q),
            general=ScaledMatrix(jnp.where(integer[None], 0, form.A)),
            b=jnp.where(kept, form.b - form.rows(x), 0),
            finite=form.finite & kept,
            fixed=form.fixed & kept,
        )
        return replace(self.linear, form=held)


@jax.jit
@full_precision
def pose(qp: QP, integrality: Array) -> IntegerProblem:
    """Scale a program, solve its relaxation, and tighten it by what integrality implies."""
    linear = prepare(qp)
    fixed, integer = lax.stop_gradient(linear), integrality == 1
    (columns, rows, cost), (m, n) = fixed.scaling, fixed.form.A.shape
    relaxed = solve(fixed, Simplex())
    assert relaxed.basis is not None

    spare = int(m == 0)  # a row of zeros, so that a tableau is never empty
    A, b = jnp.pad(fixed.form.A, ((0, spare), (0, 0))), jnp.pad(fixed.form.b[:m], (0, spare))
    q = jnp.where(relaxed.status == Status.UNBOUNDED.value, 0, fixed.form.q)
    low, high = (jnp.pad(side, (0, spare)) for side in column_limits(fixed.form))
    basis = jnp.pad(
        jnp.zeros(n + m, bool).at[relaxed.basis].set(True), (0, spare), constant_values=1
    )

    sums = jnp.concatenate([A, q[None]]) / columns[None]
    pure = jnp.all((sums == 0) | integer[None], axis=1)
    units = jnp.concatenate([rows[:m], jnp.ones(spare, A.dtype), cost[None]])
    steps = grains(jnp.where(pure[:, None], sums, 0), units)
    variables = rounded_inwards(Box(low[:n], high[:n]), integer / columns, 1 / columns)
    largest = jnp.abs(sums[:-1]).max(axis=1)
    totals = rounded_inwards(Box(b - high[n:], b - low[n:]), steps[:-1], units[:-1], largest)
    box = Box(
        jnp.concatenate([variables.lower, b - totals.upper]),
        jnp.concatenate([variables.upper, b - totals.lower]),
    )
    # Beside a continuous variable, an integer's entry is often a big M that must excuse nothing.
    lenient = ~integer[None] | pure[:-1, None]
    doubt = jnp.abs(A) * (rounding(A.dtype) + leniency(A.dtype) * lenient.astype(A.dtype))
    relaxation = Relaxation(A, b, jnp.pad(q, (0, b.size)), doubt)
    root = Root(safe_divide(relaxed.x, columns), basis, relaxed.status)
    problem = IntegerProblem(linear, integrality, relaxation, box, steps, root)
    return restricted(problem, varying_axes((qp, integrality)))
