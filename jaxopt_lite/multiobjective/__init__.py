"""Several objectives at once: ways to make them one, and the Pareto front.

`fun(x, *args)` returns the objectives as a vector or a list. Further keywords go to `minimize`.
"""

from jaxopt_lite.multiobjective.attainment import goal_attainment, minimax
from jaxopt_lite.multiobjective.dominance import non_dominated
from jaxopt_lite.multiobjective.front import pareto_front
from jaxopt_lite.multiobjective.results import MultiobjectiveResult, ParetoFront
from jaxopt_lite.multiobjective.scalarization import (
    epsilon_constraint,
    weighted_powers,
    weighted_sum,
)

__all__ = [
    "MultiobjectiveResult",
    "ParetoFront",
    "epsilon_constraint",
    "goal_attainment",
    "minimax",
    "non_dominated",
    "pareto_front",
    "weighted_powers",
    "weighted_sum",
]
