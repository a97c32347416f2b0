"""A line search as a state machine: it sees one trial at a time, and only scalars."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.tracing.control import select

MAX_TRIALS = 60
"""Enough for halving to cross the digits of a float64."""


class Sample(NamedTuple):
    """What a step of some length along the path gave.

    Attributes:
        length: The multiple of the direction.
        change: The change in the objective; infinite where it or its gradient is not finite.
        slope: The derivative along the path there.
        linear: The change that the gradient at the start predicts.
        bent: Whether a bound has bent the path, so that the slope may have jumped.
    """

    length: Array
    change: Array
    slope: Array
    linear: Array
    bent: Array


class Search(NamedTuple):
    """A search in flight.

    Attributes:
        length: The length to try next; 0 once the search has failed.
        slope: The derivative along the path at its start.
        low: The longest trial that was too short, or else the start.
        high: The shortest trial that was too long. Its length is 0 while there is none.
        trials: The number of trials so far.
        descents: How many of them gave a sufficient decrease.
    """

    length: Array
    slope: Array
    low: Sample
    high: Sample
    trials: Array
    descents: Array

    @property
    def is_bracketed(self) -> Array:
        """Whether a trial has been too long."""
        return self.high.length > 0


@dataclass(frozen=True)
class LineSearch(ABC):
    """A rule for the length of a step. Any rule combines with any direction.

    Attributes:
        is_adaptive: Whether it looks at the objective. Such a rule needs a descent direction, and
            starts at length 1, which the method scales to its own best guess.
        patience: After this many sufficient decreases the next is taken, whatever its slope.
            Rounding, a kink or an unbounded objective can leave no slope that the rule accepts.
    """

    is_adaptive: ClassVar[bool] = True
    patience: ClassVar[int] = 12

    @abstractmethod
    def is_sufficient(self, trial: Sample) -> Array:
        """Say whether the objective fell enough."""

    @abstractmethod
    def next_length(self, search: Search) -> Array:
        """Return a length beyond `search.low` and, once bracketed, short of `search.high`."""

    def is_level(self, search: Search, trial: Sample) -> Array:
        """Say whether the slope has flattened enough."""
        return jnp.asarray(True)

    def begin(self, slope: Array) -> Search:
        """Start along a direction."""
        zero, count = jnp.zeros_like(slope), jnp.zeros((), jnp.int32)
        start = Sample(zero, zero, slope, zero, jnp.asarray(False))
        return Search(zero + 1, slope, start, start, count, count)

    def advance(self, search: Search, trial: Sample) -> tuple[Array, Search]:
        """Say whether to accept a trial, and return the search that goes on if not."""
        sufficient = self.is_sufficient(trial)
        settles = (search.descents >= self.patience) | (search.trials >= MAX_TRIALS)
        accepted = sufficient & (self.is_level(search, trial) | settles)
        short = sufficient & (trial.slope < 0) & (trial.change <= search.low.change)
        search = search._replace(
            low=select(short, trial, search.low),
            high=select(short, search.high, trial),
            trials=search.trials + 1,
            descents=search.descents + sufficient,
        )
        last_resort = jnp.where(search.trials == MAX_TRIALS, search.low.length, 0)
        length = jnp.where(search.trials < MAX_TRIALS, self.next_length(search), last_resort)
        return accepted, search._replace(length=length)


def meets_armijo(trial: Sample, decrease: float) -> Array:
    """Say whether the objective fell by the fraction `decrease` of the linear prediction."""
    return trial.change <= decrease * jnp.minimum(trial.linear, 0)
