"""The iteration that all fitting methods share. They differ in how they limit the step."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.fitting.gain import (
    BOLD,
    GOOD_GAIN,
    MIN_GAIN,
    NO_GAIN,
    NOISE_MARGIN,
    POOR_GAIN,
    cost_noise,
    gain_ratio,
)
from jaxopt_lite.fitting.linear_model import LinearModel, linearize
from jaxopt_lite.fitting.position import Position, free_variables
from jaxopt_lite.fitting.probes import Probes
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.fitting.scaling import misleading, next_scale, restrained
from jaxopt_lite.fitting.stopping import is_flat, is_stationary_at_stall, stationarity
from jaxopt_lite.interface.status import RUNNING, Status, first_status
from jaxopt_lite.tracing.control import select, when

# Negligible steps are taken on trust while the limit on the step relaxes, but only this many.
_PATIENCE = 24

# The largest dense problem: `jacobian` entries take 1 GiB in float64.
_MAX_DENSE = {"variables": 2000, "jacobian": 2**27}


class State(NamedTuple):
    """A fit in flight.

    Attributes:
        progress: What the driver reads.
        model: The linear model at the best point.
        scale: What a unit step in each variable costs, for the limit on the step.
        control: The method's own limit on the step: a damping, a radius or a length.
        trial: The point to evaluate next.
        predicted: The share of the squared residuals that `model` expects `trial` to remove.
        remaining: See `Stationarity`.
        idle: How many steps have promised next to nothing since the last real progress.
        on_plateau: Whether a vanished column has stalled the fit before. Then a small gradient is
            no sign of a minimum, and only the offset test counts.
        probes: The search that follows if a bound has left variables without effect.
    """

    progress: Progress
    model: LinearModel
    scale: Array
    control: Any
    trial: Array
    predicted: Array
    remaining: Array
    idle: Array
    on_plateau: Array
    probes: Probes | None


@dataclass(frozen=True)
class FittingMethod(Method):
    """A method that minimises a linear model of the residuals, and checks the gain."""

    steps_per_iteration: ClassVar[int] = 4

    @abstractmethod
    def first_control(self, dtype: Any) -> Any:
        """Return the limit on the first step."""

    @abstractmethod
    def adapt(self, control: Any, gain: Array) -> Any:
        """Return the limit after a step that realised `gain` of its predicted decrease."""

    @abstractmethod
    def propose(self, position: Position, control: Any) -> tuple[Array, Any]:
        """Return the next step in normalised units, and the limit with any note on it."""

    @property
    def is_monotone(self) -> bool:
        """Whether a step has to lower the cost. If not, it only has to lead to a finite point."""
        return True

    def accepts(self, gain: Array) -> Array:
        """Say whether to move to a trial point."""
        return gain > (MIN_GAIN if self.is_monotone else NO_GAIN)

    def default_tol(self, dtype: Any) -> float:
        """Return a tolerance that leaves an error of far less than one standard error."""
        return 1e-7 if dtype == jnp.float64 else 1e-4

    def is_matrix_free(self, variables: int, residuals: int) -> bool:
        """Say how to solve a problem of this size, or refuse it."""
        if not fits_densely(variables, residuals):
            raise ValueError(
                f"`method` {self.name!r} would form a Jacobian of {residuals:,} by {variables:,}; "
                f"its limits are {_MAX_DENSE['variables']:,} variables and "
                f"{_MAX_DENSE['jacobian']:,} entries. Use `method='lm'`, which goes matrix-free."
            )
        return False

    def init(self, problem: LeastSquares) -> State:
        """Make the start the first trial point."""
        model = LinearModel.blank(problem)
        progress, control = Progress.start(model.x), self.first_control(problem.dtype)
        return State(
            progress=progress,
            model=model,
            scale=model.columns,
            control=control,
            trial=model.x,
            predicted=model.length,
            remaining=progress.value,
            idle=progress.nit,
            on_plateau=jnp.asarray(False),
            probes=Probes.start(problem),
        )

    def step(self, problem: LeastSquares, state: State, tol: Array) -> State:
        """Evaluate the trial point, keep it if the cost fell as predicted, and plan the next."""
        first, probes = state.progress.nfev == 0, state.probes
        probing = False if probes is None else probes.pending
        takes_any = first | probing | (not self.is_monotone)
        tried = linearize(
            problem, state.trial, jnp.where(takes_any, jnp.inf, 2 * state.model.misfit)
        )
        finite = tried.is_finite()
        trial = select(finite, tried, state.model)  # keeps NaN out of unrolled derivatives
        gain = jnp.where(finite, gain_ratio(state.model, trial, state.predicted), NO_GAIN)
        accepted = first | self.accepts(gain)
        if probes is not None:
            accepted = jnp.where(probing, probes.accepts(problem, state.model, trial), accepted)
        accepted &= finite
        model, neighbour = select(accepted, (trial, state.model), (state.model, trial))

        cautious = (gain < GOOD_GAIN) & (state.predicted < BOLD)
        overshot = cautious & (model.cosines * neighbour.cosines < 0)
        scale = next_scale(problem, state.scale, model, accepted, overshot)
        free = free_variables(problem, model)

        resolution = jnp.maximum(tol**2, NOISE_MARGIN * cost_noise(state.model))
        negligible = ~(first | probing) & (jnp.abs(state.predicted) <= resolution)
        optimality, remaining, improved, converged = stationarity(
            problem, model, free, tol, state.remaining
        )
        idle = jnp.where(improved | (accepted & ~negligible), 0, state.idle + negligible)
        stalled = (negligible & (gain < POOR_GAIN)) | (idle >= _PATIENCE)
        converged = when(
            stalled & ~converged & ~state.on_plateau,
            lambda: is_stationary_at_stall(problem, model, neighbour, scale, resolution),
            converged,
        )

        def restrain() -> tuple[Array, Array]:
            restraint = restrained(state.model, state.trial)
            culprits = misleading(state.model, tried) & (restraint > 2 * scale)
            return jnp.where(culprits, restraint, scale), culprits.any()

        is_stuck = stalled & ~converged & (idle < _PATIENCE)
        scale, misled = when(is_stuck, restrain, (scale, jnp.asarray(False)))
        status = first_status(
            (first & ~finite, Status.NONFINITE),
            (converged, Status.CONVERGED),
            ((stalled & ~misled) | is_flat(problem, model), Status.STALLED),
        )

        afresh = first | probing | misled
        control = select(afresh, self.first_control(problem.dtype), self.adapt(state.control, gain))
        position = Position(problem, model, scale, free, state.on_plateau | misled)
        direction, control = self.propose(position, control)
        proposal, predicted = position.arrive(direction)
        if probes is not None:
            status = jnp.where(probing & ~accepted, probes.status, status)
            probes, probe = probes.plan(problem, model, status)
            proposal, status = select(probes.pending, (probe, RUNNING), (proposal, status))

        counts = state.progress.nit + (accepted & ~first), state.progress.nfev + 1
        reached = Progress(model.x, model.misfit**2 / 2, optimality, status, *counts)
        kept = Progress(*state.progress[:3], status, *counts)
        is_best = self.is_monotone or (reached.value <= kept.value) | converged
        progress = select(accepted & is_best, reached, kept)
        return State(
            progress=progress,
            model=model,
            scale=scale,
            control=control,
            trial=proposal,
            predicted=predicted,
            remaining=remaining,
            idle=idle,
            on_plateau=position.on_plateau,
            probes=probes,
        )

    def status(self, state: State) -> Array:
        """A fit that is only probing has already met its test."""
        status, probes = state.progress.status, state.probes
        return status if probes is None else jnp.where(probes.pending, probes.status, status)

    def solution(self, problem: LeastSquares, state: State) -> Solution:
        """Hand over the factored Jacobian too, from which the covariance follows."""
        model = state.model
        if model.factor is None or problem.loss != "linear" or not self.is_monotone:
            return Solution(state.progress.x)
        return Solution(model.x, cache=(model.factor, model.columns))


def fits_densely(variables: int, residuals: int) -> bool:
    """Say whether a Jacobian of this size may be formed."""
    return variables <= _MAX_DENSE["variables"] and variables * residuals <= _MAX_DENSE["jacobian"]
