"""Cyclic coordinate search."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.minimization.derivative_free import sweep as sweeps
from jaxopt_lite.minimization.derivative_free.iterate import Iterate, Sample, along_axes
from jaxopt_lite.minimization.derivative_free.iteration import DerivativeFree, Move
from jaxopt_lite.minimization.derivative_free.sweep import Sweep
from jaxopt_lite.tracing.control import select


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class Coordinate(DerivativeFree):
    """Minimise over one variable at a time, in turn: `"coordinate"`.

    An iteration is one sweep through the variables. Pick it where they barely interact: a
    separable function takes a sweep or two. In a valley or on a ridge that runs across the axes it
    crawls or sticks, and only the termination test moves it on.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> distance = lambda x: jnp.sum(jnp.abs(x - jnp.array([1.0, 2.0, 3.0])))
        >>> print(jl.minimize(distance, jnp.zeros(3), upper=2.5, method="coordinate").x.round(2))
        [1.  2.  2.5]

    References:
        S. J. Wright, Coordinate descent algorithms, Math. Program. 151, 2015.
    """

    name: ClassVar[str] = "coordinate"

    max_iterations: ClassVar[int] = 5000  # sweeps

    def begin(self, iterate: Iterate, frame: Array) -> Sweep:
        """Take the lengths of the frame, but not its directions."""
        return sweeps.begin(iterate, along_axes(frame))

    def advance(self, iterate: Iterate, search: Sweep, sample: Sample) -> Move:
        """Go on along this axis, or turn to the next."""
        sweep, turns = sweeps.advance(iterate, search, sample.value)
        swept = sweep.cursor == len(sweep.directions)
        sweep = select(swept, sweeps.rewound(iterate, sweep), sweep)
        sweep = select(turns, sweeps.turn(iterate, sweep), sweep)
        return Move(sweep, swept, iterate.progress_from(search.origin))
