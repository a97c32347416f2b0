"""The dual simplex method for bounded variables, which re-solves a program after a change of box.

References:
    A. Koberstein, The dual simplex method, techniques for a fast and stable implementation, 2005.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.convex.tableau import Tableau, significant
from jaxopt_lite.discrete.relaxation import Bound, Relaxation
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.tracing.control import fori_loop, select, while_loop

_REBUILD_EVERY = 100  # exchanges, or twice the number that a rebuilding takes if that is more
_PIVOTS = 4  # for each column, beyond which a solve is given up
_PUSH = 16  # how many times the size of the point a column is sent towards an infinite bound
_TIE = 1e-2  # a pivot this much smaller than another does not tie with it


class Vertex(NamedTuple):
    """A basic solution, which need be neither feasible nor optimal.

    Attributes:
        age: Exchanges since the tableau was built from the data.
    """

    tableau: Tableau
    values: Array
    reduced: Array
    age: Array

    @classmethod
    def of_slacks(cls, lp: Relaxation, x: Array) -> "Vertex":
        """Return the basis of all slacks."""
        n, columns = x.size, jnp.arange(lp.cost.size, dtype=jnp.int32)
        tableau = Tableau(lp.A, columns[n:], columns[:n])
        return cls(tableau, jnp.pad(x, (0, lp.b.size)), lp.cost, jnp.zeros((), jnp.int32))

    @property
    def basis(self) -> Array:
        """Which columns are basic."""
        return jnp.zeros(self.values.size, bool).at[self.tableau.basic].set(True)


class _Walk(NamedTuple):
    vertex: Vertex
    turns: Array
    ended: Array
    stuck: Array  # +1 or -1 for a column that cannot be lowered or raised into its bounds, else 0


def reoptimize(
    lp: Relaxation, vertex: Vertex, basis: Array, box: Box, cutoff: Array
) -> tuple[Vertex, Bound]:
    """Minimise over `box`, starting from `basis`, until the bound is known to exceed `cutoff`.

    The bound is `inf` if the program is proved infeasible. Where the data do not bear out what
    the tableau says, it is built anew and the solve repeated, once.
    """
    size = lp.cost.size

    def attempt(carry: tuple[Vertex, Bound, Array]) -> tuple[Vertex, Bound, Array]:
        vertex, _, tries = carry
        again = tries > 0
        worn = again | (vertex.age > max(_REBUILD_EVERY, 2 * min(lp.A.shape)))
        fresh = vertex._replace(tableau=Vertex.of_slacks(lp, vertex.values[:n]).tableau, age=zero)
        start = _rebased(select(worn, fresh, vertex), jnp.where(again, vertex.basis, basis))
        walk = while_loop(
            lambda walk: ~walk.ended & (walk.turns < _PIVOTS * size + 20),
            lambda walk: _advance(lp, box, jnp.where(again, jnp.inf, cutoff), again, walk),
            _Walk(start, zero, jnp.asarray(False), jnp.zeros_like(lp.cost)),
        )
        bound = _proved(lp, box, walk)
        tight = jnp.sum(lp.cost * walk.vertex.values) - bound.estimate <= 2 * bound.error
        return (
            walk.vertex,
            bound,
            jnp.where((bound.safe > cutoff) | (walk.ended & tight), 2, tries + 1),
        )

    n, zero, nothing = lp.A.shape[1], jnp.zeros((), jnp.int32), jnp.zeros((), lp.cost.dtype)
    start = (vertex, Bound(nothing, nothing, lp.cost), zero)
    return while_loop(lambda carry: carry[2] < 2, attempt, start)[:2]


def _rebased(vertex: Vertex, basis: Array) -> Vertex:
    """Exchange columns into `basis`, by Gauss-Jordan steps. A dependent one is left out."""

    def admit(carry: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        tableau, waiting = carry
        column = jnp.argmax(waiting)
        rates = tableau.rates[:, column]
        sizes = jnp.where(significant(rates) & ~basis[tableau.basic], jnp.abs(rates), 0)
        exchanged = tableau.exchange(jnp.argmax(sizes), column)
        return select(sizes.any(), exchanged, tableau), waiting.at[column].set(False)

    waiting = basis[vertex.tableau.nonbasic]
    tableau = while_loop(lambda carry: carry[1].any(), admit, (vertex.tableau, waiting))[0]
    return vertex._replace(tableau=tableau, age=vertex.age + waiting.sum(dtype=jnp.int32))


def _advance(lp: Relaxation, box: Box, cutoff: Array, bold: Array, walk: _Walk) -> _Walk:
    """Correct the vertex against the data, then pivot out the column furthest outside the box.

    A `bold` pivot may be tiny beside entries that cannot serve, as it is beside a big M.
    """
    (tableau, values, reduced, age), n = walk.vertex, lp.A.shape[1]
    reduced = lp.priced(tableau, lp.cost, reduced)
    flat = lp.price_margins(tableau, lp.cost, reduced)
    pull = jnp.where(jnp.abs(reduced) > flat, -jnp.sign(reduced), 0)
    values, moved = lp.placed(tableau, values[:n], _resting_places(values, pull, box))
    size, eps = 1 + jnp.max(jnp.abs(values)), jnp.finfo(values.dtype).eps
    settled = (walk.turns > 0) & (moved <= eps**0.5 * size)

    excess, margins = values - box.project(values), lp.margins(tableau, values)
    outside = (jnp.abs(excess) > margins)[tableau.basic]
    cycling = walk.turns > 20 + values.size  # then Bland's rule takes over
    steepness = jnp.abs(excess[tableau.basic]) / jnp.sqrt(1 + jnp.sum(tableau.rates**2, axis=1))
    row = jnp.argmax(jnp.where(outside, jnp.where(cycling, -tableau.basic, steepness), -jnp.inf))
    leaving = tableau.basic[row]
    # The way in which each nonbasic column would have to move to bring the leaving one back.
    rates = jnp.sign(excess[leaving]) * tableau.rates[row]
    helps = jnp.zeros_like(values).at[tableau.nonbasic].set(rates)
    free = jnp.where(helps > 0, values < box.upper, values > box.lower)
    free &= significant(jnp.where(free | ~bold, helps, 0))
    parked = (pull != 0) & jnp.isinf(jnp.where(pull > 0, box.upper, box.lower))
    eligible = free & ~(parked & (helps * pull > 0))
    entering = _entering(eligible, helps, reduced, flat, cycling)

    error = jnp.sum(jnp.abs(reduced) * margins)
    beaten = (jnp.sum(lp.cost * values) - 4 * error > cutoff) & ~parked.any()
    pivots = settled & outside.any() & eligible.any() & ~beaten
    halted = settled & ~pivots
    pushed = halted & parked & (free | ~outside.any()) & (size < 1 / eps)
    vertex = Vertex(tableau, values + jnp.where(pushed, _PUSH * size * pull, 0), reduced, age)
    pivoted = _pivoted(vertex, row, jnp.argmax(tableau.nonbasic == entering), box)
    blocked = halted & outside.any() & ~beaten
    stuck = jnp.where(blocked & (jnp.arange(values.size) == leaving), jnp.sign(excess), 0)
    ended = (halted & ~pushed.any()) | ~jnp.isfinite(size)
    return _Walk(select(pivots, pivoted, vertex), walk.turns + 1, ended, stuck)


def _resting_places(values: Array, pull: Array, box: Box) -> Array:
    """Put each column at the bound that its reduced cost pulls it to, which is dual feasibility.

    One that is pulled to infinity is parked where it is, as if that were a bound. One that is not
    pulled takes the nearest of its bounds and zero, since a bound may be remote.
    """
    nearest = box.project(jnp.zeros_like(values))
    for side in box:
        nearest = jnp.where(jnp.abs(values - side) < jnp.abs(values - nearest), side, nearest)
    wanted = jnp.where(pull > 0, box.upper, box.lower)
    return jnp.where(pull == 0, nearest, jnp.where(jnp.isinf(wanted), box.project(values), wanted))


def _entering(eligible: Array, helps: Array, reduced: Array, flat: Array, first: Array) -> Array:
    """Apply Harris's ratio test: of the columns that tie within `flat`, take the steepest."""
    speed = jnp.abs(helps)
    price = jnp.maximum(jnp.sign(helps) * reduced, 0)
    reach = jnp.min(jnp.where(eligible, (price + flat / 2) / speed, jnp.inf))
    speed = jnp.where(eligible & (price / speed <= reach), speed, 0)
    return jnp.argmax(jnp.where(first, speed >= _TIE * speed.max(), speed))


def _pivoted(vertex: Vertex, row: Array, column: Array, box: Box) -> Vertex:
    """Exchange two columns, with the leaving one at the bound that it breaks."""
    (tableau, values, reduced, age), rates = vertex, vertex.tableau.rates
    leaving, entering, pivot = tableau.basic[row], tableau.nonbasic[column], rates[row, column]
    target = box.project(values)[leaving]
    length, price = (values[leaving] - target) / pivot, reduced[entering] / pivot
    values = values.at[tableau.basic].add(-length * rates[:, column])
    reduced = reduced.at[tableau.nonbasic].add(-price * rates[row])
    index = jnp.arange(values.size)
    return Vertex(
        tableau.exchange(row, column),
        jnp.where(index == leaving, target, values + jnp.where(index == entering, length, 0)),
        jnp.where(index == leaving, -price, jnp.where(index == entering, 0, reduced)),
        age + 1,
    )


def _proved(lp: Relaxation, box: Box, walk: _Walk) -> Bound:
    """Bound the objective; or the stuck column, whose bound outside the box is Farkas's proof."""
    (tableau, values, reduced, _), stuck = walk.vertex, walk.stuck
    blocked = stuck.any()
    cost, reduced = select(blocked, (stuck, stuck), (lp.cost, reduced))
    passes = jnp.where(blocked, 3, 0)
    reduced = fori_loop(0, passes, lambda _, d: lp.priced(tableau, cost, d), reduced)
    bound = lp.bound(tableau, cost, reduced, values[: lp.A.shape[1]], box)
    infeasible = bound.estimate - bound.error / 2 > jnp.sum(stuck * box.project(values))
    verdict = Bound(jnp.where(infeasible, jnp.inf, -jnp.inf), 0 * bound.error, 0 * lp.cost)
    return select(blocked, verdict, bound)
