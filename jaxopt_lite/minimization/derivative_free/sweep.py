"""One line search along each of a set of directions: what `coordinate` and `powell` share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.minimization.derivative_free import line as lines
from jaxopt_lite.minimization.derivative_free.iterate import Iterate, Sample, put, scaled_within
from jaxopt_lite.minimization.derivative_free.line import Line
from jaxopt_lite.tracing.control import select

_SHORTEST = 16  # the least first step of a line search, in resolutions


class Sweep(NamedTuple):
    """A sweep in flight.

    Attributes:
        directions: The rows to search along, each as long as its last step.
        cursor: The row at hand.
        line: The search along it.
        origin: Where the sweep began.
        falls: What each search gained.
    """

    directions: Array
    cursor: Array
    line: Line
    origin: Sample
    falls: Array

    @property
    def trial(self) -> Array:
        """The point to evaluate."""
        return self.line.trial


def begin(iterate: Iterate, directions: Array) -> Sweep:
    """Start from the best point, along the first row."""
    line = lines.begin(iterate, directions[0])
    return Sweep(directions, line.tries, line, iterate.best, jnp.zeros_like(iterate.size))


def turn(iterate: Iterate, sweep: Sweep, beyond: Array | None = None) -> Sweep:
    """Start the search along the row at hand or, after the last row, along `beyond`."""
    n = len(sweep.directions)
    direction = sweep.directions[jnp.minimum(sweep.cursor, n - 1)]
    direction = scaled_within(direction, _SHORTEST * iterate.resolution, iterate.size)
    if beyond is not None:
        direction = jnp.where(sweep.cursor == n, beyond, direction)
    return sweep._replace(line=lines.begin(iterate, direction))


def advance(iterate: Iterate, sweep: Sweep, value: Array) -> tuple[Sweep, Array]:
    """Take in a value, and say whether it ended a search. The next then needs a `turn`."""
    line, done = lines.advance(iterate, sweep.line, value)
    k = sweep.cursor
    following = sweep._replace(
        directions=put(sweep.directions, k, lines.next_direction(iterate, line)),
        cursor=k + 1,
        falls=put(sweep.falls, k, line.origin.value - line.values[0]),
    )
    return select(done, following, sweep._replace(line=line)), done


def rewound(iterate: Iterate, sweep: Sweep) -> Sweep:
    """Return to the first row, for another sweep from the best point."""
    return sweep._replace(cursor=0 * sweep.cursor, origin=iterate.best)
