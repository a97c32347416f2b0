"""All that is not the algorithm: the best point, stalls, restarts and the status.

A solve succeeds when its family's `optimality` is at most `tol`, and in no other way. That number
may leave out a bound on the rounding error, but only once progress has *settled*: a bound is
pessimistic, and must not end an iteration that still gains. Under constraints a few roundings
always count, and `constrained/recovery` answers a stall.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Progress
from jaxopt_lite.interface.status import RUNNING, Status, first_status
from jaxopt_lite.tracing.control import select


class Indicators(NamedTuple):
    """What shows whether a step has made progress.

    Attributes:
        merit: What the iteration lowers.
        noise: A bound on its rounding error.
        residual: A first-order measure. It still falls where the merit no longer shows a change.
        counts: Whether the step is idle if neither has fallen. A line search's retry is not.
        advanced: Any other evidence of progress.
        factor: By which the residual has to fall. Rounding sets many small records by chance.
    """

    merit: Array
    noise: Array
    residual: Array
    counts: Array
    advanced: Array | bool = False
    factor: float = 0.9


class Patience(NamedTuple):
    """The merit and the residual when each last fell, and the idle steps since either did."""

    merit: Array
    residual: Array
    idle: Array

    @classmethod
    def start(cls, dtype: Any) -> "Patience":
        """Begin to count."""
        unknown = jnp.full((), jnp.inf, dtype)
        return cls(unknown, unknown, jnp.zeros((), jnp.int32))

    def after(self, signs: Indicators) -> "Patience":
        """Count a step. Gains too small to show one by one add up until they do."""
        merit, noise, residual, counts, advanced = lax.stop_gradient(signs[:5])
        lower, nearer = merit < self.merit - noise, residual < signs.factor * self.residual
        return Patience(
            merit=jnp.where(lower, merit, self.merit),
            residual=jnp.where(lower | nearer, residual, self.residual),
            idle=jnp.where(lower | nearer | advanced, 0, self.idle + counts),
        )


class Limits(NamedTuple):
    """How long a method may go without progress.

    Attributes:
        settle: The idle steps after which the termination test allows for rounding.
        stall: The idle steps after which the method is restarted.
        restarts: How many restarts in a row may gain nothing before the solve ends.
    """

    settle: Array | int
    stall: Array | int
    restarts: int


class Stall(NamedTuple):
    """Whether progress has settled, whether it has stalled, and whether a restart is no use."""

    settled: Array
    stalled: Array
    final: Array


class Restarts(NamedTuple):
    """Whether one is `due`, their `number`, those `in_vain` in a row, and the merit at the last."""

    due: Array
    number: Array
    in_vain: Array
    merit: Array


class Candidate(NamedTuple):
    """A point as a result would report it. `extra` is what its family needs beside `x`."""

    x: Array
    value: Array
    optimality: Array
    extra: Any = None


class Termination(NamedTuple):
    """What a family's termination test finds at the iterate.

    Attributes:
        candidate: The iterate, with the `optimality` to compare with `tol`.
        better: Whether a failed solve should return it, in place of the best so far.
        memory: The test's own state.
        status: Any other reason to end, such as divergence.
        pending: Whether the test needs another evaluation, for which the method has to wait.
        shown: Whether the history shows this point.
        iterations: How many iterations it completes; `None` for one after an accepted step.
    """

    candidate: Candidate
    better: Array | bool
    memory: Any
    status: Array | int = RUNNING
    pending: Array | bool = False
    shown: Array | bool = True
    iterations: Array | None = None


class Monitor(NamedTuple):
    """The fields of a `Progress`, and what the decision to go on needs beside them."""

    x: Array
    value: Array
    optimality: Array
    status: Array
    nit: Array
    nfev: Array
    best: Candidate
    patience: Patience
    restarts: Restarts

    @classmethod
    def start(cls, x: Array, extra: Any = None) -> "Monitor":
        """Begin at a point that is yet to be evaluated. The start is the first restart."""
        progress = Progress.start(x)
        unknown, zero = progress.value, progress.nit
        return cls(
            *progress,
            best=Candidate(x, unknown, unknown, extra),
            patience=Patience.start(x.dtype),
            restarts=Restarts(jnp.asarray(True), zero, zero, unknown),
        )

    def observe(
        self, signs: Indicators, restarted: Array, stuck: Array, limits: Limits
    ) -> tuple["Monitor", Stall]:
        """Count a step, after which the method may be `stuck`, with no other step to try."""
        patience = select(restarted, Patience.start(self.x.dtype), self.patience).after(signs)
        gained = signs.merit < self.restarts.merit - signs.noise
        restarts = self.restarts._replace(in_vain=jnp.where(gained, 0, self.restarts.in_vain))
        stalled = stuck | (patience.idle >= limits.stall)
        stall = Stall(
            settled=stalled | (patience.idle >= limits.settle),
            stalled=stalled,
            final=stalled & (restarts.in_vain >= limits.restarts),
        )
        return self._replace(patience=patience, restarts=restarts), stall

    def conclude(
        self, test: Termination, stall: Stall, accepted: Array, moved: Array, tol: Array
    ) -> "Monitor":
        """Set the status, keep the best point, and call for a restart after a stall."""
        bad_start, decided = (self.nfev == 0) & ~accepted, ~jnp.asarray(test.pending)
        latest = test.candidate._replace(optimality=lax.stop_gradient(test.candidate.optimality))
        status = first_status(
            (bad_start, Status.NONFINITE),
            (decided & (latest.optimality <= tol), Status.CONVERGED),
            (decided & (test.status != RUNNING), test.status),
            (decided & stall.final, Status.STALLED),
        )
        converged = status == Status.CONVERGED.value
        shown = (converged | test.shown) & ~bad_start
        x, value, optimality = select(shown, latest[:3], (self.x, self.value, self.optimality))

        due, (_, number, in_vain, _) = stall.stalled & decided, self.restarts
        again = Restarts(due, number + 1, in_vain + 1, self.patience.merit)
        return Monitor(
            x=x,
            value=value,
            optimality=optimality,
            status=status,
            nit=self.nit + (moved if test.iterations is None else test.iterations),
            nfev=self.nfev + 1,
            best=select((converged | test.better) & ~bad_start, latest, self.best),
            patience=self.patience,
            restarts=select(due, again, self.restarts._replace(due=due)),
        )
