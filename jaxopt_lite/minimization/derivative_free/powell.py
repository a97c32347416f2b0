"""Powell's method of conjugate directions."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.derivative_free import sweep as sweeps
from jaxopt_lite.minimization.derivative_free.iterate import Iterate, Sample, put
from jaxopt_lite.minimization.derivative_free.iteration import DerivativeFree, Move
from jaxopt_lite.minimization.derivative_free.sweep import Sweep
from jaxopt_lite.tracing.control import select


class Cycle(NamedTuple):
    """A sweep, then a trial of its whole move once more, then perhaps a search along that move."""

    sweep: Sweep
    extended: Array  # whether the search at hand is the one along the new direction

    @property
    def trial(self) -> Array:
        """The point to evaluate."""
        return self.sweep.trial


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class Powell(DerivativeFree):
    """Line searches along directions that become conjugate: `"powell"`.

    An iteration searches along each of `n` directions, and then along the move that they made
    together, which replaces one of them. Pick it for smooth functions that are cheap to evaluate,
    of up to some tens of variables. Under bounds, the lines bend along the faces that they meet.

    Attributes:
        modified: Whether the move replaces the direction that gained most, and only if that keeps
            the set from collapsing. The classic rule always replaces the oldest: it minimises a
            quadratic in `n` iterations, but its directions can become dependent.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> print(jl.minimize(rosenbrock, jnp.array([-1.2, 1.0]), method="powell").x.round(2))
        [1. 1.]

    References:
        M. J. D. Powell, An efficient method for finding the minimum of a function of several
        variables without calculating derivatives, Comput. J. 7, 1964.
    """

    name: ClassVar[str] = "powell"

    max_iterations: ClassVar[int] = 2000  # sweeps
    modified: bool = True

    def begin(self, iterate: Iterate, frame: Array) -> Cycle:
        """Search along the rows of the frame."""
        return Cycle(sweeps.begin(iterate, frame), jnp.asarray(False))

    def advance(self, iterate: Iterate, search: Cycle, sample: Sample) -> Move:
        """Go on along this line, or turn to the next."""
        before, n = search.sweep, len(sample.x)
        sweep, turns = sweeps.advance(iterate, before, sample.value)
        remaining = iterate.progress_from(before.origin)

        # After the last row comes the line along the whole move. Its first point decides
        # whether that line is searched to the end, as the set's new last row.
        swept = turns & (sweep.cursor == n) & ~search.extended
        deciding = before.cursor == n
        keeps, dropped = self._replacement(before, sample.value)
        kept = jnp.where(
            (jnp.arange(n) < dropped)[:, None],
            before.directions,
            jnp.roll(before.directions, -1, axis=0),
        )
        renewed = sweep._replace(
            directions=put(kept, n - 1, before.line.direction), cursor=sweep.cursor - 1
        )
        sweep = select(deciding, select(keeps, renewed, before), sweep)
        extended = search.extended | (deciding & keeps)
        ends = (turns & extended) | (deciding & ~keeps) | (swept & (remaining <= iterate.tol))

        sweep = select(ends, sweeps.rewound(iterate, sweep), sweep)
        turned = sweeps.turn(iterate, sweep, beyond=iterate.best.x - before.origin.x)
        return Move(Cycle(select(turns | ends, turned, sweep), extended & ~ends), ends, remaining)

    def _replacement(self, sweep: Sweep, beyond: Array) -> tuple[Array, Array]:
        """Say whether the move joins the set, given the value one move further, and for which row.

        Powell's test holds if that raises the volume of the set, scaled to unit curvatures.
        """
        if not self.modified:
            return jnp.asarray(True), 0 * sweep.cursor
        start, end = sweep.origin.value, sweep.line.origin.value
        reduction = start - end  # the unit, so that no cube overflows
        largest, further = (
            safe_divide(jnp.max(sweep.falls), reduction),
            safe_divide(start - beyond, reduction),
        )
        independent = 2 * (2 - further) * (1 - largest) ** 2 < largest * further**2
        return (beyond < start) & independent, jnp.argmax(sweep.falls)
