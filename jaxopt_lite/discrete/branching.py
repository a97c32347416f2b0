"""Dividing a node: which variable to branch on, and which values need no visit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.discrete.problem import IntegerProblem
from jaxopt_lite.discrete.relaxation import Bound
from jaxopt_lite.discrete.store import Node
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import select

_LEAST_RATE = 1e-3  # of the mean, so that a side that gains nothing does not hide the other
_LEAST_SHIFT = 1e-3  # a shorter branch measures rounding rather than a rate


class Pseudocosts(NamedTuple):
    """How fast the bound has risen in branches down (row 0) and up (row 1) on each variable."""

    totals: Array
    counts: Array

    def learning(self, node: Node, gain: Array) -> "Pseudocosts":
        """Record what the branch that made `node` gained."""
        where = ((node.shift > 0).astype(jnp.int32), node.variable)
        telling = jnp.isfinite(gain) & (jnp.abs(node.shift) > _LEAST_SHIFT)
        rate = jnp.where(telling, jnp.maximum(gain, 0) / jnp.abs(node.shift), 0)
        return Pseudocosts(self.totals.at[where].add(rate), self.counts.at[where].add(telling))

    def rates(self) -> Array:
        """Return the rates relative to their mean, which stands in for the unknown ones."""
        rates = safe_divide(self.totals, self.counts)
        mean = safe_divide(rates.sum(), jnp.sum(self.counts > 0, dtype=rates.dtype))
        return jnp.where(self.counts > 0, jnp.maximum(safe_divide(rates, mean), _LEAST_RATE), 1)


def narrowed(problem: IntegerProblem, bounds: Box, bound: Bound, ceiling: Array) -> Box:
    """Drop the integers' values at which the reduced cost alone lifts `bound` past `ceiling`."""
    reduced, unit = bound.reduced[: problem.size], problem.unit
    room = ceiling - bound.safe + bound.error
    reach = jnp.floor(room / (jnp.abs(reduced) * unit)) * unit
    usable = problem.integer & (reach >= 0) & (reach < unit / jnp.finfo(unit.dtype).eps ** 0.5)
    lower, upper = bounds
    narrow = Box(
        jnp.where(usable & (reduced < 0), jnp.maximum(lower, upper - reach), lower),
        jnp.where(usable & (reduced > 0), jnp.minimum(upper, lower + reach), upper),
    )
    # A node that is still open must keep a variable to branch on.
    return select(jnp.any(problem.integer & (narrow.lower < narrow.upper)), narrow, bounds)


def divided(
    problem: IntegerProblem, bounds: Box, x: Array, basis: Array, costs: Pseudocosts
) -> tuple[Node, Node, Array]:
    """Return the farther child, the nearer child, and whether any variable can be divided.

    The variable is that with the largest product of expected gains. It may be whole already,
    where rounding leaves a node unsettled: fixing more variables then makes it easier.
    """
    lower, upper, x = (part / problem.unit for part in (*bounds, bounds.project(x)))
    below = jnp.minimum(jnp.floor(x), upper - 1)
    divisible = problem.integer & (lower < upper) & (jnp.abs(x) < 1 / jnp.finfo(x.dtype).eps)
    gains = costs.rates() * jnp.stack([x - below, below + 1 - x])
    variable = jnp.argmax(jnp.where(divisible, gains[0] * gains[1], -1)).astype(jnp.int32)
    chosen, unit = jnp.arange(x.size) == variable, problem.unit
    shift = (below - x)[variable]
    down = bounds._replace(upper=jnp.where(chosen, below * unit, bounds.upper))
    up = bounds._replace(lower=jnp.where(chosen, (below + 1) * unit, bounds.lower))
    children = Node(down, basis, variable, shift), Node(up, basis, variable, shift + 1)
    return *select(shift <= -0.5, children, children[::-1]), divisible.any()
