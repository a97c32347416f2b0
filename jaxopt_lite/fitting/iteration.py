"""The iteration that all fitting methods share. They differ in how they limit the step."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.control import select, when
from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.fitting.gain import (
    BOLD,
    GOOD_GAIN,
    MIN_GAIN,
    NO_GAIN,
    POOR_GAIN,
    cost_noise,
    gain_ratio,
)
from jaxopt_lite.fitting.linear_model import LinearModel, linearize
from jaxopt_lite.fitting.position import Position, free_variables
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.fitting.scaling import next_scale
from jaxopt_lite.fitting.stopping import is_flat, is_stationary_at_stall, stationarity

# A step that promises at most this many times the cost's rounding error is negligible.
_NOISE_MARGIN = 5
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
    """

    progress: Progress
    model: LinearModel
    scale: Array
    control: Any
    trial: Array
    predicted: Array
    remaining: Array
    idle: Array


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
            progress,
            model,
            model.columns,
            control,
            model.x,
            model.length,
            progress.value,
            progress.nit,
        )

    def step(self, problem: LeastSquares, state: State, tol: Array) -> State:
        """Evaluate the trial point, keep it if the cost fell as predicted, and plan the next."""
        first = state.progress.nfev == 0
        takes_any = first | (not self.is_monotone)
        trial = linearize(
            problem, state.trial, jnp.where(takes_any, jnp.inf, 2 * state.model.misfit)
        )
        finite = trial.is_finite()
        trial = select(finite, trial, state.model)  # keeps NaN out of unrolled derivatives
        gain = jnp.where(finite, gain_ratio(state.model, trial, state.predicted), NO_GAIN)
        accepted = finite & (first | self.accepts(gain))
        model, neighbour = select(accepted, (trial, state.model), (state.model, trial))

        cautious = (gain < GOOD_GAIN) & (state.predicted < BOLD)
        overshot = cautious & (model.cosines * neighbour.cosines < 0)
        scale = next_scale(problem, state.scale, model, accepted, overshot)
        position = Position(problem, model, scale, free_variables(problem, model))
        control = select(first, state.control, self.adapt(state.control, gain))
        direction, control = self.propose(position, control)
        proposal, predicted = position.arrive(direction)

        resolution = jnp.maximum(tol**2, _NOISE_MARGIN * cost_noise(state.model))
        negligible = ~first & (jnp.abs(state.predicted) <= resolution)
        optimality, remaining, improved, converged = stationarity(
            problem, model, position.free, tol, state.remaining
        )
        idle = jnp.where(improved | (accepted & ~negligible), 0, state.idle + negligible)
        stalled = (negligible & (gain < POOR_GAIN)) | (idle >= _PATIENCE)
        converged = when(
            stalled & ~converged,
            lambda: is_stationary_at_stall(problem, model, neighbour, scale, resolution),
            converged,
        )
        status = first_status(
            (first & ~finite, Status.NONFINITE),
            (converged, Status.CONVERGED),
            (stalled | is_flat(problem, model), Status.STALLED),
        )
        counts = state.progress.nit + (accepted & ~first), state.progress.nfev + 1
        reached = Progress(model.x, model.misfit**2 / 2, optimality, status, *counts)
        kept = Progress(*state.progress[:3], status, *counts)
        is_best = self.is_monotone or (reached.value <= kept.value) | converged
        progress = select(accepted & is_best, reached, kept)
        return State(progress, model, scale, control, proposal, predicted, remaining, idle)

    def solution(self, problem: LeastSquares, state: State) -> Solution:
        """Hand over the factored Jacobian too, from which the covariance follows."""
        model = state.model
        if model.factor is None or problem.loss != "linear" or not self.is_monotone:
            return Solution(state.progress.x)
        return Solution(model.x, cache=(model.factor, model.columns))


def fits_densely(variables: int, residuals: int) -> bool:
    """Say whether a Jacobian of this size may be formed."""
    return variables <= _MAX_DENSE["variables"] and variables * residuals <= _MAX_DENSE["jacobian"]
