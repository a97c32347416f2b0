"""The two-phase simplex method for bounded variables."""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxopt_lite.convex.method import ConvexMethod, ConvexProblem, Proposal, State
from jaxopt_lite.convex.optimality import column_scales, row_scales
from jaxopt_lite.convex.problem import QuadraticProblem
from jaxopt_lite.convex.qp import Point, RowForm
from jaxopt_lite.convex.tableau import Tableau, significant
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.inputs import require_choice
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import select, when

_REFACTOR_EVERY = 100  # pivots, after which the tableau has gathered too much rounding
_CYCLE = 20  # with the number of rows, the pivots in place that are taken for a cycle
_TIE = 1e-3  # a pivot this much smaller than another does not tie with it


class Vertex(NamedTuple):
    """A basic solution of `A x + slack = b`. The columns are the variables, then the slacks.

    Attributes:
        age: Pivots since the tableau was computed from the data.
        in_place: Pivots since the point last moved.
        reported: The basis of the point last proposed.
    """

    tableau: Tableau
    values: Array
    age: Array
    in_place: Array
    reported: Array


class Prices(NamedTuple):
    """A vertex, judged by the cost of its phase: the sum of infeasibilities, or the objective.

    Attributes:
        outside: For each column, -1 if it is below its bounds, 1 if above, or else 0.
        margin: How far outside is put down to rounding.
        reduced: The reduced cost of each column.
        improving: Which nonbasic columns lower the cost.
    """

    outside: Array
    margin: Array
    reduced: Array
    improving: Array


@register("linprog")
@dataclass(frozen=True)
class Simplex(ConvexMethod):
    """Walk from vertex to vertex, first to feasibility and then downhill: `"simplex"`.

    Phase one minimises the sum of infeasibilities, phase two the objective. Pick it when you need
    a vertex and its `basis`, as for ranging, or to watch the textbook method at work. It takes a
    few pivots for each row, each as costly as a pass over the matrix.

    Attributes:
        rule: Which column enters: that with the largest reduced cost per length of edge
            (`"steepest-edge"`), per unit of the variable (`"dantzig"`), or the first (`"bland"`).
            The last two also break the ratio test's ties by the lowest index.
        anticycling: Whether to follow Bland's rule while many pivots do not move the point.

    Examples:
        >>> import jaxopt_lite as jl
        >>> rows, method = [[1, 1], [40, 120], [6, 12]], jl.Simplex(rule="dantzig")
        >>> result = jl.linprog([-100, -250], rows, [40, 2400, 312], method=method)
        >>> print(f"{result.fun:.0f}", result.basis, result.nit)
        -5500 [0 1 4] 2

    References:
        R. G. Bland, New finite pivoting rules for the simplex method, 1977.
        I. Maros, Computational Techniques of the Simplex Method, 2003, chapter 9.
    """

    name: ClassVar[str] = "simplex"
    descends: ClassVar[bool] = True

    rule: Literal["steepest-edge", "dantzig", "bland"] = "steepest-edge"
    anticycling: bool = True

    def __post_init__(self) -> None:
        require_choice("rule", self.rule, ("steepest-edge", "dantzig", "bland"))

    def order(self, variables: int, equalities: int, inequalities: int) -> int:
        """Return the order of a basis."""
        return equalities + inequalities

    def begin(self, problem: QuadraticProblem) -> Vertex:
        """Start with the slacks basic, and each variable at its bound nearer to 0."""
        form, (m, n) = problem.form, problem.form.A.shape
        low, high = (limits[:n] for limits in column_limits(form))
        x = jnp.where(jnp.abs(low) <= jnp.abs(high), low, high)
        # A remote bound would round the rest of the program away.
        remote = jnp.abs(x) > jnp.finfo(x.dtype).eps ** -0.5
        x = jnp.where(remote & (low < 0) & (high > 0), 0, x)
        columns, zero = jnp.arange(n + m, dtype=jnp.int32), jnp.zeros((), jnp.int32)
        values = jnp.concatenate([x, form.b[:m] - form.A @ x])
        return Vertex(Tableau(form.A, columns[n:], columns[:n]), values, zero, zero, columns[n:])

    def iterate(
        self, problem: QuadraticProblem, state: State, tol: Array
    ) -> tuple[Vertex, Proposal]:
        """Price the vertex, propose it, and pivot."""
        form, vertex, n = problem.form, state.own, problem.form.q.size
        optimal = ~_price(form, vertex, tol).improving.any()
        due = (vertex.age >= _REFACTOR_EVERY) | (optimal & (vertex.age > 0))
        vertex = when(due, lambda: _refactored(form, vertex), vertex)
        vertex = vertex._replace(reported=vertex.tableau.basic)
        prices = _price(form, vertex, tol)

        cycling = self.anticycling & (vertex.in_place > _CYCLE + len(form.A))
        column = self._entering(problem, vertex.tableau, prices, cycling)
        edge = _edge(vertex.tableau, column, prices)
        by_index = cycling | (self.rule != "steepest-edge")
        moved, blocked = _pivot(form, vertex, prices, column, edge, by_index)

        can_move = prices.improving.any()
        ended = ~can_move | (~blocked & (vertex.age == 0))
        # An endless edge is believed only in a fresh tableau.
        following = select(
            can_move & blocked, moved, vertex._replace(age=vertex.age + _REFACTOR_EVERY)
        )
        point = Point(vertex.values[:n], by_row(form, prices.reduced))
        ray = jnp.where(can_move & ended, edge[:n], 0)
        farkas = jnp.where(can_move, 0, by_row(form, prices.reduced - prices.outside))
        return following, Proposal(point, Point(ray, farkas), ended, ended)

    def solution(self, problem: ConvexProblem, state: State) -> Solution:
        """Add the basis."""
        return super().solution(problem, state)._replace(extra=state.own.reported)

    def _entering(
        self, problem: QuadraticProblem, tableau: Tableau, prices: Prices, cycling: Array
    ) -> Array:
        gain = jnp.abs(prices.reduced)
        if self.rule == "dantzig":
            columns, rows, _ = problem.scaling
            gain *= jnp.concatenate([1 / columns, problem.form.split(rows)[0]])
        gain = gain[tableau.nonbasic]
        if self.rule == "steepest-edge":
            gain *= lax.rsqrt(1 + jnp.sum(tableau.rates**2, axis=0))
        gain = jnp.where(cycling | (self.rule == "bland"), -tableau.nonbasic, gain)
        return jnp.argmax(jnp.where(prices.improving, gain, -jnp.inf))


def column_limits(form: RowForm) -> tuple[Array, Array]:
    """Return the bounds of all columns. An equality's slack is fixed at 0."""
    limits = form.multipliers(jnp.where(form.finite, form.b, jnp.inf))
    low = -limits.lower if -1 in form.sides else jnp.full_like(form.q, -jnp.inf)
    high = limits.upper if 1 in form.sides else jnp.full_like(form.q, jnp.inf)
    eq, leq = jnp.zeros_like(limits.eq), jnp.zeros_like(limits.leq)
    return (
        jnp.concatenate([low, eq, jnp.where(limits.leq < jnp.inf, leq, -jnp.inf)]),
        jnp.concatenate([high, eq, leq + jnp.inf]),
    )


def by_row(form: RowForm, reduced: Array) -> Array:
    """Turn reduced costs into multipliers. Those of the wrong sign are dropped later."""
    variables, slacks = jnp.split(reduced, [form.q.size])
    return jnp.concatenate([slacks, *(-sign * variables for sign in form.sides)])


def _refactored(form: RowForm, vertex: Vertex) -> Vertex:
    """Recompute the tableau and the basic values from the data."""
    (_, basic, nonbasic), m = vertex.tableau, len(form.A)
    if m == 0:
        return vertex._replace(age=0 * vertex.age)
    matrix = jnp.concatenate([form.A, jnp.eye(m, dtype=form.A.dtype)], axis=1)
    factors, values = lu_factor(matrix[:, basic]), vertex.values
    for _ in range(2):  # the second pass refines
        values = values.at[basic].add(lu_solve(factors, form.b[:m] - matrix @ values))
    tableau = vertex.tableau._replace(rates=lu_solve(factors, matrix[:, nonbasic]))
    return vertex._replace(tableau=tableau, values=values, age=0 * vertex.age)


def _price(form: RowForm, vertex: Vertex, tol: Array) -> Prices:
    (rates, basic, nonbasic), values, (m, n) = vertex.tableau, vertex.values, form.A.shape
    (low, high), x = column_limits(form), values[:n]
    # Half the stopping test's allowance, so that a final vertex passes that test.
    general, bounds = form.split(tol / 2 * row_scales(form, x))
    margin = jnp.concatenate([jnp.min(jnp.stack([jnp.abs(x) + 1, *bounds]), axis=0), general])
    outside = (values > high + margin).astype(x.dtype) - (values < low - margin)
    cost = jnp.where(outside.any(), outside, jnp.pad(form.q, (0, m)))
    reduced = jnp.zeros_like(cost).at[nonbasic].set(cost[nonbasic] - cost[basic] @ rates)

    scales = column_scales(form, Point(x, by_row(form, reduced)))
    per_slack = safe_divide(1, jnp.max(jnp.abs(form.A) / scales[None, :], axis=1), 1)
    least = tol / 2 * jnp.where(outside.any(), 1, jnp.concatenate([scales, per_slack]))
    improving = ((reduced < -least) & (values < high)) | ((reduced > least) & (values > low))
    return Prices(outside, lax.stop_gradient(margin), reduced, improving[nonbasic])


def _edge(tableau: Tableau, column: Array, prices: Prices) -> Array:
    """Return how all columns change as the entering one moves downhill by 1."""
    entering = tableau.nonbasic[column]
    edge = jnp.zeros_like(prices.reduced).at[tableau.basic].set(-tableau.rates[:, column])
    return -jnp.sign(prices.reduced[entering]) * edge.at[entering].set(1)


def _pivot(
    form: RowForm, vertex: Vertex, prices: Prices, column: Array, edge: Array, by_index: Array
) -> tuple[Vertex, Array]:
    """Follow an edge to the first bound, and say whether there is one.

    This is Harris's ratio test: of the bounds met within the margins, take the steepest.
    """
    (low, high), values, tableau = column_limits(form), vertex.values, vertex.tableau
    edge, index = lax.stop_gradient(edge), jnp.arange(values.size)
    # A column outside its bounds stops where it comes back in, and never on its way out.
    target = jnp.where(jnp.where(prices.outside == 0, edge > 0, prices.outside > 0), high, low)
    entering = index == tableau.nonbasic[column]
    moving = (significant(edge) | entering) & (prices.outside * edge <= 0) & jnp.isfinite(target)
    speed = jnp.abs(edge)
    ratios = jnp.where(moving, lax.stop_gradient(target - values) / edge, jnp.inf)
    reach = jnp.min(jnp.where(moving, ratios + prices.margin / (2 * speed), jnp.inf))
    tied = moving & (ratios <= jnp.maximum(reach, 0))
    steepest = jnp.argmax(jnp.where(tied, speed, 0))
    leaving = jnp.where(by_index, jnp.argmax(tied & (speed >= _TIE * speed[steepest])), steepest)

    blocked = moving.any()
    length = jnp.where(blocked, jnp.maximum(ratios[leaving], 0), 0)
    values = jnp.where(index == leaving, target, values + length * edge)
    if len(form.A):
        exchanged = tableau.exchange(jnp.argmax(tableau.basic == leaving), column)
        tableau = select(entering[leaving], tableau, exchanged)  # or it only changed bounds
    in_place = jnp.where(length * speed[leaving] > prices.margin[leaving], 0, vertex.in_place + 1)
    return Vertex(tableau, values, vertex.age + 1, in_place, vertex.reported), blocked
