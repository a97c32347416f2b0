"""What the driver needs to know of a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.interface.status import first_status


class Progress(NamedTuple):
    """The part of a method's state that the driver reads, as `state.progress`.

    Attributes:
        x: The point to return if the solve ended now: the best finite one so far.
        value: The number that the method drives down, at `x`.
        optimality: The measure that the method compares with `tol`, at `x`.
        status: `RUNNING`, until the method ends the solve.
        nit: Iterations done. Retries, such as the trials of a line search, need not count.
        nfev: Points at which the function was evaluated.
    """

    x: Array
    value: Array
    optimality: Array
    status: Array
    nit: Array
    nfev: Array

    @classmethod
    def start(cls, x: Array) -> "Progress":
        """Return the progress at a point that is yet to be evaluated."""
        unknown, zero = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
        return cls(x, unknown, unknown, first_status(), zero, zero)


@dataclass(frozen=True)
class Method(ABC):
    """The settings of an algorithm. Users construct and pass these; the driver calls them.

    A method is a state machine: pure `init` and `step` over a `NamedTuple` that has a `progress`.
    It knows nothing of pytrees, batches or derivatives of the solution.

    Attributes:
        name: What users write for `method`.
        max_iterations: The limit for `maxiter=None`, unless that depends on the problem.
        steps_per_iteration: With `maxiter`, this bounds the calls of `step`.
        exempt: The checks of the contract suite that do not apply, each with its reason.
    """

    name: ClassVar[str]
    max_iterations: ClassVar[int] = 1000
    steps_per_iteration: ClassVar[int] = 1
    exempt: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def init(self, problem: Any) -> Any:
        """Return the first state, without evaluating the function.

        The pool runs this beside every step, so it has to be cheap. The start is the first
        step's trial point.
        """

    @abstractmethod
    def step(self, problem: Any, state: Any, tol: Array) -> Any:
        """Evaluate the function at one place, and return the next state."""

    def solution(self, problem: Any, state: Any) -> Solution:
        """Read the answer off a state. The pool runs this too beside every step."""
        return Solution(state.progress.x)

    def status(self, state: Any) -> Array:
        """Return the status if the budget ended now; `RUNNING` gives `MAX_ITERATIONS`."""
        return state.progress.status

    def optimality(self, state: Any) -> Array:
        """Return the measure at the point that `solution` gives."""
        return state.progress.optimality

    def default_tol(self, dtype: Any) -> float:
        """Return the tolerance for `tol=None`."""
        return math.sqrt(jnp.finfo(dtype).eps)

    def default_maxiter(self, problem: Any) -> int:
        """Return the iteration limit for `maxiter=None`."""
        return self.max_iterations

    def refuse_unroll(self) -> None:
        """Refuse `diff="unroll"` if the steps have no derivative."""
        if reason := self.exempt.get("unroll"):
            raise ValueError(
                f"`diff='unroll'` does not suit `method` {self.name!r}: {reason} "
                "Use `diff='implicit'`."
            )
