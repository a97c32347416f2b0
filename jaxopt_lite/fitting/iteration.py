"""The iteration that all fitting methods share. They differ in how they limit the step."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.control import select, when
from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.status import Status, first_status
from jaxopt_lite.fitting.linear_model import LinearModel, linearize
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.fitting.stopping import is_flat, is_stationary_at_stall, stationarity
from jaxopt_lite.linalg.norms import safe_divide

MIN_GAIN = 1e-4
"""A step is kept if the cost fell by this share of the prediction."""

POOR_GAIN = 0.25
"""Below this share, the model was trusted too far."""

NO_GAIN = -2.0
"""The gain of a trial point that is not finite. All others lie within [-1, 2]."""

# The largest dense problem: `jacobian` entries take 1 GiB in float64.
_MAX_DENSE = {"variables": 2000, "jacobian": 2**27}


class State(NamedTuple):
    """A fit in flight.

    Attributes:
        progress: What the driver reads.
        model: The linear model at the best point.
        scale: The largest norm that each column of the Jacobian has had.
        control: The method's own limit on the step: a damping, a radius or a length.
        trial: The point to evaluate next.
        predicted: The share of the squared residuals that `model` expects `trial` to remove.
    """

    progress: Progress
    model: LinearModel
    scale: Array
    control: Any
    trial: Array
    predicted: Array


class Position(NamedTuple):
    """Where a step starts from. `free` marks the variables that no bound holds back."""

    problem: LeastSquares
    model: LinearModel
    scale: Array
    free: Array | None

    @property
    def metric(self) -> Array:
        """Moré's scaling, in normalised units: it keeps a fading variable from running away."""
        largest = jnp.finfo(self.scale.dtype).max ** 0.25
        return jnp.minimum(safe_divide(self.scale, self.model.columns, 1), largest)

    def solve(self, damping: Array, share: Array | float = 1.0) -> Array:
        """Return `share` of the damped step. A variable that would leave the box stops at it."""
        problem, model = self.problem, self.model
        step = share * model.solve(problem, damping, self.free)
        if self.free is None:
            return step
        target = model.x + model.to_step(step)
        stopped = problem.project(target)
        blocked = stopped != target
        # Solving again lets the other variables make up for the blocked ones. Those overshoot
        # in the result, so that rounding cannot leave them just short of their bound.
        given = jnp.where(blocked, model.to_normalised(stopped - model.x), 0)
        rest = share * model.solve(problem, damping, self.free & ~blocked, given / share)
        return jnp.where(blocked, step, rest)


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

    def accepts(self, gain: Array) -> Array:
        """Say whether to move to a finite trial point."""
        return gain > MIN_GAIN

    def default_tol(self, dtype: Any) -> float:
        """Return a tolerance that leaves an error of far less than one standard error."""
        return max(super().default_tol(dtype), 1e-7)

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
        control = self.first_control(problem.dtype)
        return State(Progress.start(model.x), model, model.columns, control, model.x, model.length)

    def step(self, problem: LeastSquares, state: State, tol: Array) -> State:
        """Evaluate the trial point, keep it if the cost fell as predicted, and plan the next."""
        first = state.progress.nfev == 0
        ceiling = jnp.where(first | self.accepts(jnp.asarray(-1.0)), jnp.inf, 2 * state.model.misfit)
        trial = linearize(problem, state.trial, ceiling)
        finite = trial.is_finite()
        trial = select(finite, trial, state.model)  # keeps NaN out of unrolled derivatives
        gain = jnp.where(finite, gain_ratio(state.model, trial, state.predicted), NO_GAIN)
        accepted = finite & (first | self.accepts(gain))
        model = select(accepted, trial, state.model)

        scale = jnp.maximum(state.scale, model.columns)
        position = Position(problem, model, scale, free_variables(problem, model))
        control = select(first, state.control, self.adapt(state.control, gain))
        direction, control = self.propose(position, control)
        proposal = problem.project(model.x + model.to_step(direction))
        proposal = jnp.where(jnp.isfinite(proposal), proposal, model.x)
        predicted = model.decrease(problem, model.to_normalised(proposal - model.x))

        optimality, converged = stationarity(problem, model, position.free, tol)
        resolution = jnp.maximum(tol**2, 16 * _cost_noise(state.model))
        stalled = ~first & (gain < POOR_GAIN) & (jnp.abs(state.predicted) <= resolution)
        converged = when(
            stalled & ~converged,
            lambda: is_stationary_at_stall(
                problem, model, select(accepted, state.model, trial), scale, resolution
            ),
            converged,
        )
        status = first_status(
            (first & ~finite, Status.NONFINITE),
            (converged, Status.CONVERGED),
            (stalled | is_flat(problem, model), Status.STALLED),
        )
        reached = Progress(
            model.x,
            model.misfit**2 / 2,
            optimality,
            status,
            state.progress.nit,
            state.progress.nfev,
        )
        progress = self.record(state.progress, reached, accepted)._replace(
            status=status,
            nit=state.progress.nit + (accepted & ~first),
            nfev=state.progress.nfev + 1,
        )
        return State(progress, model, scale, control, proposal, predicted)

    def record(self, best: Progress, reached: Progress, accepted: Array) -> Progress:
        """Return the point to report."""
        return select(accepted, reached, best)


def fits_densely(variables: int, residuals: int) -> bool:
    """Say whether a Jacobian of this size may be formed."""
    return variables <= _MAX_DENSE["variables"] and variables * residuals <= _MAX_DENSE["jacobian"]


def free_variables(problem: LeastSquares, model: LinearModel) -> Array | None:
    """Mark the variables that no bound holds back; `None` without bounds."""
    if problem.box is None:
        return None
    at_lower, at_upper = problem.box.binding(model.x, model.cosines)
    return ~(at_lower | at_upper)


def gain_ratio(model: LinearModel, trial: LinearModel, predicted: Array) -> Array:
    """Return the actual decrease over the predicted one.

    Adding the cost's rounding error to both sends the ratio to 1 where the cost can no longer
    tell. The iteration then follows the gradient, which is accurate to twice as many digits.
    """
    fall = safe_divide(model.misfit - trial.misfit, model.length)
    actual = fall * safe_divide(model.misfit + trial.misfit, model.length)
    noise = _cost_noise(model)
    gain = safe_divide(jnp.maximum(actual, -1) + noise, predicted + noise)
    return jnp.where(predicted + noise > 0, jnp.clip(gain, -1, 2), -1)


def _cost_noise(model: LinearModel) -> Array:
    eps = jnp.finfo(model.x.dtype).eps
    return 2 * model.rounding + 4 * eps * safe_divide(model.misfit, model.length) ** 2
