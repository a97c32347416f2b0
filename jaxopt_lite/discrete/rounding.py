"""Relax and round."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.registry import register
from jaxopt_lite.discrete.dual_simplex import Vertex, reoptimize
from jaxopt_lite.discrete.problem import Candidate, IntegerProblem
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.status import RUNNING, Status, first_status
from jaxopt_lite.tracing.control import select


class State(NamedTuple):
    """The point to return, the relaxation's bound, and the last vertex."""

    progress: Progress
    best: Candidate
    bound: Array
    vertex: Vertex


@register("milp")
@dataclass(frozen=True)
class RelaxAndRound(Method):
    """Solve without integrality, and round to the nearest whole numbers: `"round"`.

    The continuous variables are then solved for again. Pick it when the integers are large, so
    that rounding matters little, or to see how far off it is.

    `success` means only that the point is feasible, and `mip_gap` says how far from optimal it
    may be; give `tol` to ask for a gap too. `INFEASIBLE` means that the rounded point is, by
    `violation`. The program itself is then proved infeasible only if `mip_dual_bound` is `inf`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> rows = [[-0.5, 1], [5, 1], [0.5, 1]]
        >>> result = jl.milp([-3, -1.5], rows, [5, 45, 10], integrality=1, method="round")
        >>> print(result.x, jl.Status(int(result.status)).name, result.violation)
        [8. 6.] INFEASIBLE 1.0

    References:
        L. A. Wolsey, Integer Programming, 1998, section 1.2.
    """

    name: ClassVar[str] = "round"
    max_iterations: ClassVar[int] = 1
    exempt: ClassVar = {"iteration_limit": "rounding is its only iteration"}

    def default_tol(self, dtype: Any) -> float:
        """Accept any gap."""
        return float(jnp.finfo(dtype).max)

    def init(self, problem: IntegerProblem) -> State:
        """Start at the relaxation's solution."""
        x = problem.root.x
        best, vertex = problem.no_candidate(x), Vertex.of_slacks(problem.relaxation, x)
        return State(Progress.start(x), best, -best.value, vertex)

    def step(self, problem: IntegerProblem, state: State, tol: Array) -> State:
        """Bound the relaxation in the first step, and hold the rounded integers in the second."""
        before, root = state.progress, problem.root
        relaxing, rounded = before.nfev == 0, problem.rounded(root.x)
        held = problem.integer & ~relaxing
        bounds = Box(*(jnp.where(held, rounded, side[: problem.size]) for side in problem.box))
        never = jnp.full_like(tol, jnp.inf)
        vertex, proved = reoptimize(
            problem.relaxation, state.vertex, root.basis, problem.within(bounds), never
        )
        bound = jnp.where(problem.is_empty, jnp.inf, jnp.where(relaxing, proved.safe, state.bound))

        x = jnp.where(problem.integer, rounded, vertex.values[: problem.size])
        found = problem.candidate(vertex._replace(values=vertex.values.at[: x.size].set(x)))
        feasible = found.value < jnp.inf
        best = select(feasible, found, problem.no_candidate(rounded))
        best = select(relaxing, state.best, best)
        unbounded = root.status == Status.UNBOUNDED.value
        gap = jnp.where(unbounded, jnp.inf, problem.gap(best, bound))
        refuted = (proved.estimate == jnp.inf) | problem.integer.all() | problem.is_empty
        status = first_status(
            (relaxing, RUNNING),
            (feasible & unbounded, Status.UNBOUNDED),
            (feasible & (bound > -jnp.inf) & (jnp.nan_to_num(gap) <= tol), Status.CONVERGED),
            (~feasible & refuted, Status.INFEASIBLE),
            (True, Status.STALLED),
        )
        value = problem.linear.value(best.x)
        progress = Progress(best.x, value, gap, status, before.nfev, before.nfev + 1)
        return State(progress, best, bound, vertex)

    def solution(self, problem: IntegerProblem, state: State) -> Solution:
        """Return the rounded point and the bound."""
        return problem.solution(state.best, state.bound)
