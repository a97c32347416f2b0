"""Brent's method for a bracketed root."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.registry import register
from jaxopt_lite.core.tolerances import largest_ratio
from jaxopt_lite.interface.inputs import is_traced
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.roots.method import RootMethod
from jaxopt_lite.roots.problem import Equations
from jaxopt_lite.roots.termination import backward_error
from jaxopt_lite.tracing.control import select, when

# While a bracket narrows by the first factor, a continuous function's rise across it falls
# below the second: even for an eighth root. Across a jump or a pole it does not.
_NARROWING = 64
_CONTINUOUS = 0.6


class Sample(NamedTuple):
    """A point and the function's value there."""

    x: Array
    value: Array


class Span(NamedTuple):
    """The width of a bracket, and the function's rise across it."""

    width: Array
    rise: Array


class State(NamedTuple):
    """A bracket that is closing.

    Attributes:
        progress: What the driver reads.
        best: The end with the smaller residual.
        other: The end with the opposite sign.
        previous: The last `best`.
        steps: The last step, and the one before.
        marks: The bracket at the last two times that it had narrowed by `_NARROWING`.
        trial: The point to evaluate next.
    """

    progress: Progress
    best: Sample
    other: Sample
    previous: Sample
    steps: tuple[Array, Array]
    marks: tuple[Span, Span]
    trial: Array


@register("root")
@dataclass(frozen=True)
class BrentRoot(RootMethod):
    """Inverse quadratic interpolation, guarded by bisection: `"brent"`.

    Pick it for one variable whose residual has opposite signs at `lower` and `upper`: it cannot
    fail on a continuous function, and needs no derivative. `x0` gives only the structure and the
    dtype. Equal signs end as `INVALID_INPUT`, and a jump or a pole as `STALLED`.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> print(f"{jl.root(jnp.cos, 0.0, lower=0.0, upper=3.0, method='brent').x:.4f}")
        1.5708

    References:
        R. P. Brent, Algorithms for Minimization without Derivatives, 1973, chapter 4.
    """

    name: ClassVar[str] = "brent"
    max_iterations: ClassVar[int] = 2500  # bisection across the whole range of float64
    steps_per_iteration: ClassVar[int] = 2

    def prepare(self, problem: Equations) -> tuple[Method, Equations]:
        """Refuse all but one variable between finite bounds."""
        box = problem.box
        if problem.layout.size != 1:
            raise ValueError(
                f"`method` 'brent' solves for one variable, and `x0` has {problem.layout.size}: "
                "use 'newton', or `vmap` over separate equations."
            )
        if box is None or any(not is_traced(end) and np.isinf(end).any() for end in box):
            raise ValueError(
                "`method` 'brent' needs finite `lower` and `upper` at which `fun` has opposite "
                "signs: give both, or use 'newton'."
            )
        return self, problem

    def init(self, problem: Equations) -> State:
        """Make the lower end the first trial point."""
        assert problem.box is not None
        lower, zero = problem.box.lower[0], jnp.zeros((), problem.dtype)
        blank, span = Sample(lower, zero), Span(zero, zero)
        progress = Progress.start(problem.box.lower)
        return State(progress, blank, blank, blank, (zero, zero), (span, span), lower)

    def step(self, problem: Equations, state: State, tol: Array) -> State:
        """Evaluate the trial point, let it replace the end of its sign, and plan the next."""
        assert problem.box is not None
        lower, upper, info = problem.box.lower[0], problem.box.upper[0], jnp.finfo(tol.dtype)
        first, second = state.progress.nfev == 0, state.progress.nfev == 1
        new = Sample(state.trial, problem.values(state.trial[None])[0])
        undefined = jnp.isnan(new.value)
        new = select(undefined, state.best, new)
        crossed = jnp.sign(new.value) != jnp.sign(state.best.value)
        other = select(first, new, select(crossed | second, state.best, state.other))
        swap = jnp.abs(other.value) < jnp.abs(new.value)
        best, other, previous = select(swap, (other, new, new), (new, other, state.best))

        span = Span(jnp.abs(other.x - best.x), jnp.abs(other.value - best.value))
        narrowed = span.width <= state.marks[0].width / _NARROWING
        marks = select(second, (span, span), select(narrowed, (span, state.marks[0]), state.marks))
        continuous = span.rise < _CONTINUOUS * marks[1].rise
        finest = 2 * info.eps * jnp.abs(best.x) + info.tiny / info.eps
        size = jnp.minimum(jnp.abs(best.x), upper - lower)
        goal = jnp.maximum(tol * size, finest)
        # A bracket that is narrow enough, but may hold a jump, is narrowed as far as it goes.
        least = jnp.where(span.width > goal, goal, finest) / 2

        steps = select(crossed | second, (new.x - state.best.x,) * 2, state.steps)
        steps = _next_steps(best, other, previous, steps, least)
        move = jnp.where(jnp.abs(steps[0]) > least, steps[0], jnp.sign(other.x - best.x) * least)
        trial = best.x + jnp.where(undefined, (state.trial - best.x) / 2, move)
        # No relative accuracy can be reached at zero, so a root that seems to be there is tried.
        straddles = jnp.sign(best.x) * jnp.sign(other.x) < 0
        at_zero = straddles & (jnp.abs(best.x) < info.eps**0.6 * (upper - lower)) & ~undefined
        trial = jnp.where(at_zero, trial - lax.stop_gradient(trial), trial)

        closed = ~first & (
            (span.width <= finest) | (undefined & (jnp.abs(trial - best.x) <= finest))
        )
        unbracketed = second & ~crossed
        converged = (best.value == 0) | (~first & (span.width <= goal) & continuous)
        doubtful = (closed | unbracketed) & ~converged
        converged |= when(
            doubtful,
            lambda: backward_error(problem, best.x[None], 0 * tol, closed)[0] <= 1,
            converged,
        )
        status = first_status(
            (undefined & (first | second), Status.NONFINITE),
            (converged, Status.CONVERGED),
            (unbracketed, Status.INVALID_INPUT),
            (closed, Status.STALLED),
        )
        width = jnp.where(first, upper - lower, jnp.maximum(span.width - finest, 0))
        error = jnp.where(converged & (doubtful | (best.value == 0)), 0, largest_ratio(width, size))
        nit, nfev = state.progress.nit + ~(first | second), state.progress.nfev + 1
        progress = Progress(best.x[None], jnp.abs(best.value), error, status, nit, nfev)
        trial = jnp.where(first, upper, jnp.clip(trial, lower, upper))
        return State(progress, best, other, previous, steps, marks, trial)


def _next_steps(
    best: Sample, other: Sample, previous: Sample, steps: tuple[Array, Array], least: Array
) -> tuple[Array, Array]:
    """Interpolate, unless that nears the far end or fails to halve the step before the last."""
    half = other.x / 2 - best.x / 2
    # Newton's form of `x` as a polynomial in the value, written in ratios, which cannot overflow.
    secant = (previous.x - best.x) * safe_divide(best.value, best.value - previous.value)
    beyond = (other.x - previous.x) * safe_divide(best.value, previous.value - other.value)
    quadratic = (secant - beyond) * safe_divide(previous.value, other.value - best.value)
    step = secant + jnp.where(previous.x == other.x, 0, quadratic)
    fraction = safe_divide(step, 2 * half)
    trusted = (fraction >= 0) & (fraction < 0.75) & (jnp.abs(step) < jnp.abs(steps[1]) / 2)
    trusted &= (jnp.abs(steps[1]) >= least) & (jnp.abs(best.value) < jnp.abs(previous.value))
    trusted &= jnp.isfinite(previous.value)
    return select(trusted, (step, steps[0]), (half, half))
