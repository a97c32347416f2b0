"""Exterior penalty methods."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.core.step import State, Step
from jaxopt_lite.interface.inputs import require_choice
from jaxopt_lite.interface.settings import require_growth, require_positive
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.merit_search import MeritSearch, Search
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.minimization.constrained.sequential import Sequence, SequentialMethod, Stage
from jaxopt_lite.minimization.constrained.subproblem import QPStep, elastic_size
from jaxopt_lite.minimization.request import Request

_FIRST_PENALTY = 10.0  # in units of the objective's and the rows' typical changes

# The l1 function counts as minimised once a step promises less than this fraction of its penalty.
_SETTLED = 0.01


@register("minimize")
@dataclass(frozen=True)
class Penalty(SequentialMethod):
    """Minimise the objective plus a rising penalty on the violations: `"penalty"`.

    The quadratic penalty `weight |c|^2 / 2` leaves a violation of about `multiplier / weight`, so
    its weight grows without bound; an iteration is one minimization. The l1 penalty
    `weight |c|` is exact once the weight exceeds every multiplier. It has kinks, so it is
    minimised by elastic quadratic programs, each an iteration. Pick this method to study soft
    constraints, with `growth=1`; otherwise `"augmented-lagrangian"` does the same job better.

    Attributes:
        kind: `"quadratic"` or `"l1"`.
        weight: The first weight. `None` takes it, row by row, from the problem's scales.
        growth: The factor by which the weight rises. With 1, the result is the minimiser for
            `weight`, and `STALLED` unless that solves the constrained problem.

    Examples:
        >>> import jaxopt_lite as jl
        >>> def solve(weight):
        ...     method = jl.Penalty("l1", weight=weight, growth=1)
        ...     return jl.minimize(lambda x: x**1.5, 2.0, leq=lambda x: 1 - x, method=method)
        >>> print(f"{solve(1.0).x:.3f} {solve(2.0).x:.3f}")
        0.444 1.000

    References:
        J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, 2006, chapter 17.
    """

    name: ClassVar[str] = "penalty"

    kind: Literal["quadratic", "l1"] = "quadratic"
    weight: float | None = None
    growth: float = 10.0

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, ("quadratic", "l1"))
        require_positive(weight=self.weight)
        require_growth(self.growth)

    def dense_size(self, request: Request) -> int:
        """Count the elastic variables of the l1 penalty too."""
        return elastic_size(request) if self.kind == "l1" else request.size

    def init(self, problem: Constrained) -> State:
        """Start the iteration of the penalty's kind."""
        if self.kind == "l1":
            return _ExactPenalty(self.weight, self.growth).init(problem)
        return super().init(problem)

    def step(self, problem: Constrained, state: State, tol: Array) -> State:
        """Take a step of that iteration."""
        if self.kind == "l1":
            return _ExactPenalty(self.weight, self.growth).step(problem, state, tol)
        return super().step(problem, state, tol)

    def first_weight(self) -> float | None:
        """Return the setting."""
        return self.weight

    def stiffen(self, stage: Stage) -> Stage:
        """Raise the weight."""
        return stage._replace(weight=self.growth * stage.weight)

    def compute_step(self, iterate: Iterate, model: None, control: Sequence) -> Step:
        """With a fixed weight, end at its minimiser."""
        step = super().compute_step(iterate, model, control)
        stationary = iterate.errors.stationarity <= jnp.sqrt(iterate.tol)
        return (
            step if self.recovers else step._replace(stuck=(step.control.trials == 0) & stationary)
        )

    @property
    def recovers(self) -> bool:
        """A fixed weight need not reach the constraints."""
        return self.growth > 1


@dataclass(frozen=True)
class _ExactPenalty(MeritSearch):
    """Fletcher's Sl1QP: the subproblem and the merit function have the same weights."""

    weight: float | None
    growth: float

    def first_control(self, iterate: Iterate) -> Search:
        scales = iterate.scaling
        scaled = _FIRST_PENALTY * scales.objective * scales.weights
        weights = scaled if self.weight is None else jnp.full_like(scaled, self.weight)
        return super().first_control(iterate)._replace(weights=weights)

    def penalties(self, iterate: Iterate, control: Search) -> Array:
        """Raise the weights at an infeasible minimum, and on the way to ever worse violations."""
        left = iterate.excess(control.step.rows)
        settled = -control.slope < _SETTLED * jnp.sum(control.weights * left)
        before = iterate.infeasibility(iterate.last.origin.point.constraints)
        fleeing = iterate.infeasibility(control.step.rows) > jnp.maximum(before, 1)
        too_low = iterate.move.moved & (settled | fleeing)
        return control.weights * jnp.where(too_low, self.growth, 1)

    def weigh(self, iterate: Iterate, control: Search, step: QPStep, penalties: Array) -> Array:
        return penalties

    def compute_step(self, iterate: Iterate, model: None, control: Search) -> Step:
        # A step that leaves `x` alone may still have had multipliers to correct.
        settled = (
            iterate.move.accepted & iterate.is_negligible(control.step.x) & ~iterate.move.restart
        )
        step = super().compute_step(iterate, model, control)
        stuck = settled | (step.stuck & ~iterate.move.accepted)
        return step if self.recovers else step._replace(stuck=stuck)

    @property
    def recovers(self) -> bool:
        return self.growth > 1
