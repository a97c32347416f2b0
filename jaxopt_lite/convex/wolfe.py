"""Wolfe's approach to quadratic programs: pivoting on the KKT conditions."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.convex.method import ConvexMethod, Proposal, State
from jaxopt_lite.convex.nullspace import NullSpace, stationary_point
from jaxopt_lite.convex.problem import QuadraticProblem
from jaxopt_lite.convex.qp import Point, RowForm
from jaxopt_lite.convex.tableau import Tableau, significant
from jaxopt_lite.core.registry import register
from jaxopt_lite.tracing.control import select, when


class Complementary(NamedTuple):
    """A basic solution of `w = M u + r + cover * artificial`.

    Of its columns the first `k` are `u`, the next `k` their complements `w`, and the last is the
    artificial variable. `values` belong to the basic ones.
    """

    tableau: Tableau
    values: Array
    entering: Array


@register("quadprog")
@dataclass(frozen=True)
class WolfePivoting(ConvexMethod):
    """Simplex pivots on the KKT conditions that keep them complementary: `"wolfe"`.

    An artificial variable makes the conditions solvable, and pivots drive it out, with a variable
    and its multiplier never basic together. Lemke's rule, to enter the complement of the column
    that left, makes this end for every semidefinite `P`, in a solution or a certificate. Pick it
    for small programs, when you want a finite method that needs no feasible point.

    Examples:
        >>> import jaxopt_lite as jl
        >>> result = jl.quadprog([[2, -3], [-3, 20]], [0, 0], [[-2, -1]], [-4], method="wolfe")
        >>> print(f"{47 * result.fun:.2f} {47 * result.multipliers.leq[0]:.2f}")
        124.00 62.00

    References:
        P. Wolfe, The simplex method for quadratic programming, 1959.
        R. W. Cottle, J.-S. Pang and R. E. Stone, The Linear Complementarity Problem, 1992, 4.4.
    """

    name: ClassVar[str] = "wolfe"
    takes_start: ClassVar[bool] = False
    descends: ClassVar[bool] = True

    def order(self, variables: int, equalities: int, inequalities: int) -> int:
        """Return the order of the tableau, with two bounds on each variable."""
        return 4 * variables + 2 * equalities + inequalities

    def begin(self, problem: QuadraticProblem) -> Complementary:
        """Write the KKT conditions in `u = (x+, x-, z, -z of the equalities) >= 0`."""
        form = lax.stop_gradient(problem.form)
        p, P = form.equalities, jnp.diag(0 * form.q) if form.P is None else form.P
        rows = jnp.where(form.finite[:, None], form.dense(), 0)
        rows = jnp.concatenate([rows, -rows[:p]])
        rows, limits = jnp.hstack([rows, -rows]), jnp.where(form.finite, form.b, 1)
        none = jnp.zeros((len(rows), len(rows)), P.dtype)
        M = jnp.block([[jnp.block([[P, -P], [-P, P]]), rows.T], [-rows, none]])
        r = jnp.concatenate([form.q, -form.q, limits, -limits[:p]])
        # An irregular cover perturbs the program, so that no ratios tie and nothing cycles.
        cover = np.random.default_rng(0).uniform(1, 2, (r.size, 1)).astype(P.dtype)
        columns = jnp.arange(2 * r.size + 1, dtype=jnp.int32)
        nonbasic = jnp.append(columns[: r.size], columns[-1])
        tableau = Tableau(-jnp.hstack([M, cover]), columns[r.size : -1], nonbasic)
        return Complementary(tableau, r, columns[-1])

    def iterate(
        self, problem: QuadraticProblem, state: State, tol: Array
    ) -> tuple[Complementary, Proposal]:
        """Pivot once. When the artificial variable vanishes, the basis names the active rows."""
        form, (tableau, values, entering) = problem.form, state.own
        k = values.size
        column = jnp.argmax(tableau.nonbasic == entering)
        rates, artificial = tableau.rates[:, column], tableau.basic == 2 * k
        first, falling = entering == 2 * k, significant(rates) & (rates > 0)
        ratios = jnp.where(falling, jnp.maximum(values, 0) / rates, jnp.inf)
        # The artificial variable enters just far enough to lift every value to 0.
        row = jnp.where(first, jnp.argmax(values / rates), jnp.argmin(ratios))
        length = jnp.where(first, jnp.maximum(values[row] / rates[row], 0), ratios[row])
        endless = length == jnp.inf
        length = jnp.where(endless, 0, length)
        moved = (values - length * rates).at[row].set(length)
        partner = (tableau.basic[row] + k) % (2 * k)
        following = Complementary(tableau.exchange(row, column), moved, partner)
        following = select(endless, state.own, following)

        def spread(basic: Array, entries: Array) -> Array:
            return jnp.zeros(2 * k + 1, entries.dtype).at[basic].set(entries)

        columns = spread(following.tableau.basic, following.values)
        ended = endless | (~first & artificial[row]) | (first & (length == 0))
        # At the end many ratios tie, and rounding may let another column leave in its place.
        vanished = ended | (columns[-1] <= tol * jnp.sum(jnp.where(artificial, values, 0)))
        point = _point(form, columns)
        point = when(vanished, lambda: _solve_active(form, point), point)
        edge = spread(tableau.basic, -rates).at[entering].set(1)
        certificate = _point(form, jnp.where(endless, edge, 0))
        return following, Proposal(point, certificate, vanished, ended)


def _point(form: RowForm, columns: Array) -> Point:
    """Join the two signs of the free variables again."""
    n, rows, p = form.q.size, form.b.size, form.equalities
    plus, minus, z, negative, _ = jnp.split(columns, np.cumsum([n, n, rows, p]))
    z = z.at[:p].add(-negative)
    if len(form.sides) == 2:
        z = jnp.where(form.fixed, jnp.where(form.equal, z - jnp.roll(z, -n), 0), z)
    return Point(plus - minus, z)


def _solve_active(form: RowForm, point: Point) -> Point:
    """Remove the rounding errors that the pivots have gathered."""
    used = form.equal | (form.unequal & (point.z > 0))
    x, z = stationary_point(form, NullSpace.of(form, used), point)
    return Point(form.onto_bounds(x, used), z)
