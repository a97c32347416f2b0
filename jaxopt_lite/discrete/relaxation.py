"""The linear program of a node, and what can be proved about it from the data alone.

A tableau gathers rounding errors as it is carried from node to node. So it only suggests points
and multipliers: each is corrected against the data, and every bound is computed from the data.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.convex.scaled_matrix import times
from jaxopt_lite.convex.tableau import Tableau
from jaxopt_lite.interface.bounds import Box


def rounding(dtype: Any) -> float:
    """Return the error of a computed sum, relative to its terms: 3e-7, or 1e-15 in float64."""
    return float(jnp.finfo(dtype).eps) ** 0.95


def leniency(dtype: Any) -> float:
    """Return the relative error that data are taken to have: 2e-7, or 1e-10 in float64."""
    return max(2 * float(jnp.finfo(dtype).eps), 1e-10)


def residue(values: Array) -> Array:
    """Return what refinement may leave of an entry that should be zero."""
    return jnp.finfo(values.dtype).eps ** 1.5 * (1 + jnp.max(jnp.abs(values)))


class Bound(NamedTuple):
    """A lower bound as computed, the most that it may be too high by, and its reduced costs."""

    estimate: Array
    error: Array
    reduced: Array

    @property
    def safe(self) -> Array:
        """A number that no feasible point falls below."""
        return self.estimate - self.error


class Relaxation(NamedTuple):
    """Minimise `cost'z` with `A x + slack = b`, for `z = (x, slack)` in a box.

    Attributes:
        doubt: The error that each entry of `A` stands for.
    """

    A: Array
    b: Array
    cost: Array
    doubt: Array

    def completed(self, x: Array) -> Array:
        """Append the slacks."""
        return jnp.concatenate([x, self.b - times(self.A, x)])

    def allowance(self, x: Array) -> Array:
        """Return by how much each row may be broken at `x`."""
        return rounding(x.dtype) * jnp.abs(self.b) + times(self.doubt, jnp.abs(x)) + residue(x)

    def margins(self, tableau: Tableau, values: Array) -> Array:
        """Return how far the rows' allowances could move each column."""
        n = self.A.shape[1]
        own = jnp.pad(self.allowance(values[:n]), (n, 0))
        passed = times(jnp.abs(tableau.rates), own[tableau.nonbasic])
        return own + _spread(tableau.basic, passed, own.size)

    def placed(self, tableau: Tableau, x: Array, targets: Array) -> tuple[Array, Array]:
        """Move the nonbasic columns to `targets`; return all values, and the longest move.

        The slacks are taken afresh from the data, so this is a pass of iterative refinement too.
        """
        values = self.completed(x)
        moves = (targets - values)[tableau.nonbasic]
        basic = values[tableau.basic] - times(tableau.rates, moves)
        return targets.at[tableau.basic].set(basic), jnp.max(jnp.abs(moves))

    def priced(self, tableau: Tableau, cost: Array, reduced: Array) -> Array:
        """Refine reduced costs, such that those of the basic columns vanish."""
        reduced = self._implied(cost, reduced)
        nonbasic = reduced[tableau.nonbasic] - times(tableau.rates.T, reduced[tableau.basic])
        return _spread(tableau.nonbasic, nonbasic, cost.size)

    def price_margins(self, tableau: Tableau, cost: Array, reduced: Array) -> Array:
        """Return the size below which each reduced cost cannot be told from zero."""
        n, dtype = self.A.shape[1], cost.dtype
        weighted = times(jnp.abs(self.A).T, jnp.abs(reduced - cost)[n:])
        terms = jnp.abs(cost) + jnp.pad(weighted, (0, self.b.size))
        own = (rounding(dtype) + leniency(dtype)) * terms + residue(reduced[n:])
        passed = times(jnp.abs(tableau.rates).T, own[tableau.basic])
        return own + _spread(tableau.nonbasic, passed, own.size)

    def bound(self, tableau: Tableau, cost: Array, reduced: Array, x: Array, box: Box) -> Bound:
        """Bound `cost'z` by weak duality, which holds for any multipliers, however inexact.

        From `x`, each column can gain at most its reduced cost times its room in the box.

        References:
            A. Neumaier and O. Shcherbina, Safe bounds in linear and mixed-integer linear
            programming, Math. Program. 99, 2004.
        """
        n, values = x.size, self.completed(x)
        margins = self.price_margins(tableau, cost, reduced)
        reduced = self._implied(cost, reduced)
        room = values - jnp.where(reduced > 0, box.lower, box.upper)
        # An ill-conditioned basis has wide margins, which must not excuse a real slope.
        widest = jnp.finfo(x.dtype).eps ** 0.6 * jnp.max(jnp.abs(cost) + jnp.abs(reduced))
        flat = jnp.abs(reduced) <= jnp.minimum(margins, widest)
        reach = jnp.minimum(jnp.abs(room), jnp.abs(values))
        gains = jnp.where(flat, jnp.abs(reduced) * reach, reduced * room)
        terms = jnp.sum(jnp.abs(cost * values)) + jnp.sum(jnp.abs(gains))
        error = rounding(x.dtype) * terms + jnp.sum(jnp.abs(reduced[n:]) * self.allowance(x))
        estimate = jnp.sum(cost * values) - jnp.sum(gains)
        known = jnp.isfinite(estimate) & jnp.isfinite(error)
        return Bound(
            jnp.where(known, estimate, -jnp.inf),
            jnp.where(known, error, 0),
            jnp.where(flat, 0, reduced),
        )

    def _implied(self, cost: Array, reduced: Array) -> Array:
        """Recompute the variables' reduced costs from the slacks', which hold the multipliers."""
        n = self.A.shape[1]
        return jnp.concatenate([cost[:n] + times(self.A.T, (reduced - cost)[n:]), reduced[n:]])


def _spread(columns: Array, values: Array, size: int) -> Array:
    return jnp.zeros(size, values.dtype).at[columns].set(values)
