"""Branch and bound on linear relaxations."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.convex.optimality import default_tolerance
from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.registry import register
from jaxopt_lite.discrete.branching import Pseudocosts, divided, narrowed
from jaxopt_lite.discrete.dual_simplex import Vertex, reoptimize
from jaxopt_lite.discrete.problem import Candidate, IntegerProblem
from jaxopt_lite.discrete.relaxation import Bound, residue, rounding
from jaxopt_lite.discrete.store import Node, Store
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.tracing.control import select

_FEWEST_SLOTS = 128  # of the default store, which a batch copies at each step
_MOST_SLOTS = 4096  # past which scanning the store costs more than solving a node
_MAX_ENTRIES = 2**28  # 4 GiB of bounds in float64


class State(NamedTuple):
    """A search in flight.

    Attributes:
        best: The incumbent.
        bound: The least objective that any feasible point can have.
        node: The next to solve.
        inherited: Its parent's bound.
        vertex: The last one solved, whose tableau the next solve starts from.
        dive: The nodes solved since the search last jumped to the least bound.
    """

    progress: Progress
    best: Candidate
    bound: Array
    node: Node
    inherited: Array
    store: Store
    vertex: Vertex
    costs: Pseudocosts
    dive: Array


@register("milp")
@dataclass(frozen=True)
class BranchAndBound(Method):
    """Divide the integers' ranges until no part can hold a better point: `"branch-and-bound"`.

    Each node's linear relaxation bounds all its points, and is solved by the dual simplex method
    from its parent's basis. The search dives for feasible points, jumps to the least bound after
    each dive, and goes depth first while its store is more than half full. It branches by
    pseudocosts. Pick it whenever you need the optimum, or a proof of how near to it you are.

    `nfev` counts nodes, and `nit` and `maxiter` those after the root. `success` means that
    `mip_gap <= tol`.

    Attributes:
        capacity: The most open nodes to keep; by default `128 + 4 n**2` for `n` variables, up
            to 4,096. A search that gives up a node that mattered ends `STALLED`, with a true gap.

    Examples:
        >>> import jaxopt_lite as jl
        >>> values, weights, method = [-10, -13, -7, -8], [[3, 4, 2, 3]], jl.BranchAndBound(16)
        >>> result = jl.milp(values, weights, [8], integrality=1, upper=1, method=method)
        >>> print(result.x, result.fun, result.mip_gap)
        [1. 0. 1. 1.] -25.0 0.0

    References:
        R. J. Dakin, A tree-search algorithm for mixed integer programming problems, 1965.
        T. Achterberg, Constraint Integer Programming, 2007, chapters 5 and 6.
    """

    name: ClassVar[str] = "branch-and-bound"

    max_iterations: ClassVar[int] = 1_000_000  # nodes
    capacity: int | None = None

    def __post_init__(self) -> None:
        if self.capacity is not None:
            require_count("capacity", self.capacity, 2)

    def default_tol(self, dtype: Any) -> float:
        """Return 1e-9 in float64 and 1e-5 in float32, a little above the error of a bound."""
        return max(1e-9, 84 * float(jnp.finfo(dtype).eps))

    def init(self, problem: IntegerProblem) -> State:
        """Start at the root, with no feasible point."""
        n, root, zero = problem.size, problem.root, jnp.zeros((), jnp.int32)
        bounds = Box(*(side[:n] for side in problem.box))
        node = Node(bounds, root.basis, zero, jnp.zeros((), problem.dtype))
        best, unknown = problem.no_candidate(problem.rounded(root.x)), node.shift - jnp.inf
        return State(
            progress=Progress.start(best.x),
            best=best,
            bound=unknown,
            node=node,
            inherited=unknown,
            store=Store.empty(node, self._capacity(n)),
            vertex=Vertex.of_slacks(problem.relaxation, root.x),
            costs=Pseudocosts(*jnp.zeros((2, 2, n), problem.dtype)),
            dive=zero,
        )

    def step(self, problem: IntegerProblem, state: State, tol: Array) -> State:
        """Solve a node, then settle or divide it, and choose the next."""
        node, best, n = state.node, state.best, problem.size
        box, cutoff = problem.within(node.bounds), _ceiling(problem, best, tol)
        vertex, relaxed = reoptimize(problem.relaxation, state.vertex, node.basis, box, cutoff)
        found, is_leaf = _leaf(problem, node.bounds, vertex, relaxed)
        best = select(found.value < best.value, found, best)
        bound = jnp.where(is_leaf, found.value, jnp.maximum(relaxed.safe, state.inherited))

        def settled(bound: Array) -> Array:
            return (bound == jnp.inf) | (problem.gap(best, _raised(problem, bound)) <= tol)

        costs = state.costs.learning(node, jnp.minimum(relaxed.safe, best.value) - state.inherited)
        bounds = narrowed(problem, node.bounds, relaxed, _ceiling(problem, best, 0 * tol))
        farther, nearer, divisible = divided(
            problem, bounds, vertex.values[:n], vertex.basis, costs
        )
        is_open = ~settled(bound)
        store = state.store.without(settled(state.store.bounds))
        store = store.discarding(
            jnp.where(is_open & divisible, jnp.inf, bound), is_open & ~divisible
        )
        store = store.adding(farther, bound, is_open & divisible)
        store = store.adding(nearer, bound, is_open & divisible)

        least = _raised(problem, jnp.minimum(store.discarded, store.bounds.min()))
        progress = _progress(problem, state.progress, best, least, store, tol)
        # Without a limit, a dive along unbounded variables might never come back.
        diving = (is_open | (best.value == jnp.inf)) & (state.dive < 2 * n + 10)
        store, node, inherited = store.taking(diving | (2 * store.occupied > store.bounds.size))
        dive = jnp.where(diving, state.dive + 1, 0)
        return State(progress, best, least, node, inherited, store, vertex, costs, dive)

    def solution(self, problem: IntegerProblem, state: State) -> Solution:
        """Return the incumbent and the bound."""
        return problem.solution(state.best, state.bound)

    def _capacity(self, n: int) -> int:
        if self.capacity is None:
            return min(_FEWEST_SLOTS + 4 * n**2, _MOST_SLOTS, max(2, _MAX_ENTRIES // (4 * n)))
        if self.capacity * n > _MAX_ENTRIES:
            raise ValueError(
                f"`capacity` would store {self.capacity * n:,} pairs of bounds, past the limit of "
                f"{_MAX_ENTRIES:,}: lower it to {_MAX_ENTRIES // n:,}."
            )
        return int(self.capacity)


def _ceiling(problem: IntegerProblem, best: Candidate, tol: Array) -> Array:
    """Return the objective above which a point is no improvement worth having."""
    step = jnp.maximum(problem.grains[-1], tol * jnp.abs(best.value))
    return jnp.where(best.value < jnp.inf, best.value - step, jnp.inf)


def _raised(problem: IntegerProblem, bound: Array) -> Array:
    """Round a bound up to a value that the objective can take."""
    grain = problem.grains[-1]
    steps = jnp.ceil((bound - rounding(bound.dtype) * jnp.abs(bound)) / grain)
    return jnp.fmax(bound, jnp.where(jnp.isfinite(steps), steps * grain, bound))


def _leaf(
    problem: IntegerProblem, bounds: Box, vertex: Vertex, relaxed: Bound
) -> tuple[Candidate, Array]:
    """Return the rounded vertex, and whether the node holds nothing better."""
    found, cost = problem.candidate(vertex), jnp.abs(problem.relaxation.cost[: problem.size])
    size = jnp.sum(cost * jnp.abs(found.x)) + jnp.min(jnp.where(cost > 0, cost, 1))
    slack = jnp.minimum(2 * relaxed.error, default_tolerance(cost.dtype) * size)
    attains = found.value - relaxed.estimate <= slack + residue(found.x) * cost.sum()
    fixed = bounds.lower == bounds.upper
    # A point with continuous variables counts only where they are optimal, and have multipliers.
    counts = attains | jnp.all(problem.integer | fixed)
    found = found._replace(value=jnp.where(counts, found.value, jnp.inf))
    return found, (attains & (found.value < jnp.inf)) | fixed.all() | problem.is_empty


def _progress(
    problem: IntegerProblem,
    before: Progress,
    best: Candidate,
    bound: Array,
    store: Store,
    tol: Array,
) -> Progress:
    """End the search on a proof, or when it has run out of nodes or given up too many."""
    gap, has_point = problem.gap(best, bound), best.value < jnp.inf
    unbounded = problem.root.status == Status.UNBOUNDED.value
    status = first_status(
        (has_point & unbounded, Status.UNBOUNDED),
        (gap <= tol, Status.CONVERGED),
        (~has_point & (bound == jnp.inf), Status.INFEASIBLE),
        (
            (store.occupied == 0) | (store.lost > max(store.bounds.size, _FEWEST_SLOTS)),
            Status.STALLED,
        ),
    )
    gap = jnp.where(unbounded, jnp.inf, gap)
    return Progress(best.x, problem.linear.value(best.x), gap, status, before.nfev, before.nfev + 1)
