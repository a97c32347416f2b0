"""The step of every method that tries one point at a time: fits, minimization and equations.

A *method* is three functions: `accept`, `update_model` and `compute_step`. Its *family* evaluates
a point, scales the variables and states the termination test. The *monitor* does the rest.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Method
from jaxopt_lite.core.monitor import Indicators, Limits, Monitor, Stall, Termination
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.tracing.control import select


class Step(NamedTuple):
    """A method's next trial point.

    Attributes:
        x: The point; under constraints, with its multipliers.
        control: What limits the step, such as a radius or a line search, and judges it later.
        stuck: Whether the method has no step left to try.
    """

    x: Any
    control: Any
    stuck: Array


class Trial(NamedTuple):
    """An evaluated point.

    Attributes:
        point: Its values and derivatives; the iterate's if they are not `finite`.
        change: How it compares with the iterate, in the family's terms.
        imposed: Whether the method did not choose it: a start, restart, probe or restoration step.
        taken: Whether to move to such a point, and to start the method anew there.
    """

    point: Any
    finite: Array
    change: Any
    imposed: Array
    taken: Array


class Move(NamedTuple):
    """What became of a trial point.

    Attributes:
        step: The method's last step, which is where the trial came from unless it was imposed.
        accepted: Whether the trial is the new iterate.
        nit: The iterations before it.
        restarts: The restarts after stalls so far.
    """

    step: Step
    trial: Trial
    accepted: Array
    nit: Array
    restarts: Array

    @property
    def moved(self) -> Array:
        """Whether the method's own step was accepted."""
        return self.accepted & ~self.trial.imposed

    @property
    def restart(self) -> Array:
        """Whether the method starts here, and has to forget all that it has learned."""
        return self.accepted & self.trial.imposed

    @property
    def waiting(self) -> Array:
        """Whether the evaluation served the termination test alone."""
        return ~self.accepted & self.trial.imposed


class State(NamedTuple):
    """A solve in flight. `point` and `scaling` make up the iterate; `memory` is the test's."""

    point: Any
    scaling: Any
    model: Any
    step: Step
    memory: Any
    progress: Monitor


@dataclass(frozen=True)
class IterativeMethod(Method):
    """A method whose every step evaluates one point, and keeps it or not."""

    def step(self, problem: Any, state: State, tol: Array) -> State:
        """Evaluate the trial point, accept it or not, compute the next, and test."""
        monitor = state.progress
        trial = self.evaluate(problem, state)
        passed, control = self.accept(problem, state.step.control, trial)
        control = select(trial.imposed, state.step.control, control)
        accepted = trial.finite & jnp.where(trial.imposed, trial.taken, passed)
        move = Move(state.step, trial, accepted, monitor.nit, monitor.restarts.number)
        point = select(accepted, trial.point, state.point)
        iterate = self.make_iterate(problem, point, state, move, tol)

        model, control = self.reset(iterate, state.model, control)
        model = self.update_model(iterate, model)
        step = select(move.waiting, state.step, self.compute_step(iterate, model, control))

        signs, limits = self.indicators(iterate, step), self.limits(monitor.nit)
        monitor, stall = monitor.observe(signs, move.restart, step.stuck, limits)
        state = State(point, iterate.scaling, model, step, state.memory, monitor)
        test = self.test(iterate, state, stall, tol)
        monitor = monitor.conclude(test, stall, accepted, move.moved, tol)
        return state._replace(memory=test.memory, progress=monitor)

    # The algorithm.

    @abstractmethod
    def accept(self, problem: Any, control: Any, trial: Trial) -> tuple[Array, Any]:
        """Say whether to move to the trial point, and adapt the step control."""

    def update_model(self, iterate: Any, model: Any) -> Any:
        """Return what the method knows beside the iterate, such as a quasi-Newton matrix."""
        return model

    @abstractmethod
    def compute_step(self, iterate: Any, model: Any, control: Any) -> Step:
        """Return the next trial point."""

    # The family.

    @abstractmethod
    def evaluate(self, problem: Any, state: State) -> Trial:
        """Make the step's one call of the user's function."""

    @abstractmethod
    def make_iterate(self, problem: Any, point: Any, state: State, move: Move, tol: Array) -> Any:
        """Return the point with its `scaling` brought up to date, and the move that led to it."""

    def reset(self, iterate: Any, model: Any, control: Any) -> tuple[Any, Any]:
        """Return the first model and step control if the method restarts, and else these."""
        return model, control

    @abstractmethod
    def indicators(self, iterate: Any, step: Step) -> Indicators:
        """Return what shows progress."""

    @abstractmethod
    def limits(self, nit: Array) -> Limits:
        """Say how long progress may cease."""

    @abstractmethod
    def test(self, iterate: Any, state: State, stall: Stall, tol: Array) -> Termination:
        """Apply the termination test, with its allowance for rounding if progress has settled."""

    def solution(self, problem: Any, state: State) -> Solution:
        """Return the point that passed the test, or else the best."""
        return Solution(state.progress.best.x)

    def optimality(self, state: State) -> Array:
        """Return that point's."""
        return state.progress.best.optimality
