"""Stochastic gradient descent."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.interface.settings import require_between, require_count
from jaxopt_lite.minimization.oracle import value_and_gradient
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.minimization.smooth.descent import gradient_rate
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.minimization.smooth.method import SmoothMethod
from jaxopt_lite.minimization.smooth.transformation import Optimizer, trace_optimizer
from jaxopt_lite.steps.linesearch.rule import MAX_TRIALS
from jaxopt_lite.tracing.control import scan, select, when
from jaxopt_lite.tracing.program import Program, trace

_GROW, _SHRINK = 1.2, 0.5  # of an automatic rate, after an epoch that gained and one that did not


class Training(NamedTuple):
    """The optimizer, and the loss on a whole batch and on the smaller last one, by row numbers."""

    optimizer: Optimizer
    batch: Program | None
    last: Program | None
    rows: Array | None


class Epoch(NamedTuple):
    """The optimizer's state before and after the epoch on trial, and a factor on its updates."""

    before: Any
    after: Any
    rate: Array
    failures: Array


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class SGD(SmoothMethod):
    """Gradient steps on mini-batches of the data, reshuffled each epoch: `"sgd"`.

    The arrays in `args` are the data, a sample to a row, and `fun` returns the mean loss of the
    rows that it is given. An iteration is an epoch, after which the stopping test sees all the
    data. The noise of the batches usually keeps that from passing, unless `tol` is loose or
    `variance_reduction` is on. Pick it for a rough minimum over many samples. It takes bounds.

    Attributes:
        learning_rate: A number or an optax schedule, which counts batches. `None` adapts it: an
            epoch that raises the loss is undone and halves the rate, and any other raises it.
        momentum: As in `optax.sgd`.
        nesterov: Likewise.
        batch_size: The rows in a batch.
        variance_reduction: Whether to correct each batch's gradient by its error at the start of
            the epoch. That doubles the work, and makes convergence linear.
        seed: Of the shuffling.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> t = jnp.linspace(-1, 1, 200)
        >>> loss = lambda p, t, y: jnp.mean((p[0] + p[1] * t - y) ** 2)
        >>> method = jl.SGD(learning_rate=0.1, momentum=0.5, batch_size=20)
        >>> print(jl.minimize(loss, jnp.zeros(2), (t, 1 + 2 * t), method=method).x.round(2))
        [1. 2.]

    References:
        L. Bottou, F. E. Curtis and J. Nocedal, Optimization methods for large-scale machine
        learning, SIAM Review 60, 2018.
    """

    name: ClassVar[str] = "sgd"
    takes_bounds: ClassVar[bool] = True
    max_restarts: ClassVar[int] = 0  # the schedule is never reset

    learning_rate: Any = field(default=None, compare=False)
    momentum: float = 0.0
    nesterov: bool = False
    batch_size: int = 32
    variance_reduction: bool = False
    seed: int = 0
    _adapts: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        require_count("batch_size", self.batch_size)
        if self.momentum != 0:
            require_between("momentum", self.momentum, 0, 1)
        elif self.nesterov:
            raise ValueError("`nesterov` needs a `momentum` above 0.")
        rate = self.learning_rate
        if not (rate is None or callable(rate) or isinstance(rate, jax.Array)):
            require_between("learning_rate", rate, 0, math.inf)
        object.__setattr__(self, "_adapts", rate is None)

    def trace_settings(self, request: Request, loss: Callable[..., Array], args: Any) -> Training:
        """Trace the optimizer, and the loss on each size of batch."""
        import optax  # slow to import, and most solves do without it

        rate = 1.0 if self._adapts else self.learning_rate
        optimizer = trace_optimizer(optax.sgd(rate, self.momentum or None, self.nesterov), request)
        count = _count_rows(args)
        if count <= self.batch_size:
            return Training(optimizer, None, None, None)

        def on_rows(x: Array, rows: Array) -> Array:
            return loss(
                x, *jax.tree.map(lambda a: jnp.asarray(a)[rows] if _is_data(a) else a, args)
            )

        rows = np.arange(count, dtype=np.int32)
        batch, last = (
            trace("fun", on_rows, request.x0, rows[:size]) if size else None
            for size in (self.batch_size, count % self.batch_size)
        )
        return Training(optimizer, batch, last, rows)  # type: ignore[arg-type]

    def default_maxiter(self, problem: Any) -> int:
        """Allow fewer epochs than plain gradient steps."""
        return super().default_maxiter(problem) if problem.settings.batch is None else 500

    def patience(self, nit: Array) -> Array:
        """Outlast a warm-up, or a run of bad luck."""
        return 200 + nit // 10

    def first_control(self, problem: Smooth) -> Epoch:
        """Initialise the optimizer."""
        state = problem.settings.optimizer.init(problem.request.start)
        return Epoch(state, state, jnp.ones((), problem.dtype), jnp.zeros((), jnp.int32))

    def accept(self, problem: Smooth, control: Epoch, trial: Trial) -> tuple[Array, Epoch]:
        """Keep a finite epoch; with an automatic rate, only if the loss fell."""
        if self._adapts:
            accepted, grown = trial.change.actual <= 0, _GROW * control.rate
            undone = self.first_control(problem).before  # momentum would carry on uphill
        else:
            accepted, undone = jnp.isfinite(trial.change.actual), control.before
            grown = jnp.minimum(_GROW * control.rate, 1)
        return accepted, Epoch(
            select(accepted, control.after, undone),
            control.after,
            jnp.where(accepted, grown, _SHRINK * control.rate),
            jnp.where(accepted, 0, control.failures + 1),
        )

    def compute_step(self, iterate: Iterate, model: None, control: Epoch) -> Step:
        """Run an epoch."""
        x, rows = iterate.point.x, iterate.problem.settings.rows
        if self._adapts:
            batches = 1 if rows is None else len(rows) / self.batch_size
            first = gradient_rate(iterate, control.rate) / batches
            control = control._replace(rate=jnp.where(iterate.move.restart, first, control.rate))
        due = ~iterate.move.waiting
        trial, after = when(due, lambda: self._epoch(iterate, control), (x, control.after))
        return Step(trial, control._replace(after=after), control.failures >= MAX_TRIALS)

    def _epoch(self, iterate: Iterate, control: Epoch) -> tuple[Array, Any]:
        request, training, start = (
            iterate.problem.request,
            iterate.problem.settings,
            iterate.point,
        )

        def descend(x: Array, state: Any, gradient: Array) -> tuple[Array, Any]:
            step, state = training.optimizer.update(gradient, state, x, start.value)
            moved = request.project(x + control.rate * step)
            return jnp.where(jnp.isnan(moved), x, moved), state  # a NaN would be outside the box

        def on_batch(loss: Program, carry: tuple[Array, Any], rows: Array) -> tuple[Array, Any]:
            gradient = value_and_gradient(loss, carry[0], rows)[1]
            if self.variance_reduction:
                gradient += start.gradient - value_and_gradient(loss, start.x, rows)[1]
            return descend(*carry, len(rows) / self.batch_size * gradient)

        carry = (start.x, control.before)
        if training.batch is None:
            return descend(*carry, iterate.gradient)
        key = jax.random.fold_in(jax.random.key(self.seed), iterate.nit)
        order = jax.random.permutation(jax.random.fold_in(key, control.failures), training.rows)
        whole = len(order) - len(order) % self.batch_size
        batches = order[:whole].reshape(-1, self.batch_size)
        carry = scan(lambda c, rows: (on_batch(training.batch, c, rows), None), carry, batches)[0]
        return carry if training.last is None else on_batch(training.last, carry, order[whole:])


def _is_data(leaf: Any) -> bool:
    return getattr(leaf, "ndim", 0) > 0


def _count_rows(args: Any) -> int:
    counts = {len(leaf) for leaf in jax.tree.leaves(args) if _is_data(leaf)}
    if len(counts) > 1:
        raise ValueError(
            f"`method` 'sgd' draws batches from the rows of the arrays in `args`, but they have "
            f"{sorted(counts)} rows. Let `fun` close over those that are not data."
        )
    return max(counts, default=0)
