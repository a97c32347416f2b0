"""Many local solves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.registry import register
from jaxopt_lite.core.tolerances import ROUNDINGS, precision
from jaxopt_lite.global_search.local import Descent, by_values, descend, local_method
from jaxopt_lite.global_search.method import GlobalMethod, current_iteration
from jaxopt_lite.global_search.problem import Landscape
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.minimization.minimize import choose_method

# Starts near the best minimum are drawn within a radius between these fractions of the box.
_NEAREST, _FARTHEST = 3e-3, 0.3
_WITNESSES = 3


class State(NamedTuple):
    """A search in flight: how the solve of its best point ended, and the rounds since it moved."""

    progress: Progress
    ending: Array
    idle: Array


@register("minimize_global")
@dataclass(frozen=True, kw_only=True)
class Multistart(GlobalMethod):
    """Rounds of local solves from random starts, each round in one batch: `"multistart"`.

    A start is the lowest of a few random points. After the first round, half of the starts are
    drawn around the best minimum, at distances of every scale, since deep minima tend to have deep
    neighbours. It is the default: pick it for any function that is smooth and not costly.

    Success means that `x` is a local minimum, and that `patience` rounds in a row found none lower.

    Attributes:
        starts: The local solves of a round; by default `24 + 4 n` for `n` variables.
        candidates: The random points of which each start is the lowest.
        patience: The rounds without a lower minimum that end the search; by default `3 + n // 2`.
        local: A method of `minimize` that takes bounds. The default is that of `minimize`, or one
            without derivatives for a `black_box`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> egg_box = lambda x: jnp.sum((x - 1) ** 2 - 10 * jnp.cos(6 * (x - 1)))
        >>> result = jl.minimize_global(egg_box, lower=[-5, -5], upper=5, key=jax.random.key(0))
        >>> print(result.x.round(3), result.success)
        [1. 1.] True

    References:
        A. H. G. Rinnooy Kan and G. T. Timmer, Stochastic global optimization methods,
        Mathematical Programming 39, 1987. R. H. Leary, Global optimization on funneling
        landscapes, Journal of Global Optimization 18, 2000.
    """

    name: ClassVar[str] = "multistart"
    exempt: ClassVar[Mapping[str, str]] = {}

    starts: Any = None
    candidates: int = 16
    patience: Any = None
    local: Any = None

    def __post_init__(self) -> None:
        self._require_counts("starts", "patience")
        require_count("candidates", self.candidates)
        if self.local is not None:
            object.__setattr__(self, "local", local_method("local", self.local))

    def adapted(self, problem: Landscape) -> Self:
        """Scale the effort with the dimension, and choose the local method."""
        local = self.local
        if local is None:
            code = problem.request.objective.code
            smooth = not problem.calls_host and (code.reverse or code.forward)
            local = choose_method(None, problem.request) if smooth else by_values(problem)
        n = problem.dimension
        starts, patience = self.starts or 24 + 4 * n, self.patience or 3 + n // 2
        return replace(self, starts=starts, patience=patience, local=local)

    @property
    def local_solver(self) -> MinimizeMethod:
        """The method of the local solves."""
        return self.local

    def default_maxiter(self, problem: Landscape) -> int:
        """Allow for a long chain of better minima."""
        return (30 + 3 * problem.dimension) * self.patience

    def init(self, problem: Landscape) -> State:
        """Start with no minimum known."""
        ending = jnp.asarray(Status.NONFINITE.value, jnp.int32)
        return State(Progress.start(problem.request.x0), ending, jnp.zeros((), jnp.int32))

    def step(self, problem: Landscape, state: State, tol: Array) -> State:
        """Solve from a round of starts, and keep the lowest minimum."""
        old, nit = state.progress, current_iteration(state.progress)
        starts, values = self._draw(problem, old, nit)

        def solve(start: tuple[Array, Array]) -> Descent:
            return descend(self.local, problem, start[0], tol, start[1] < jnp.inf)

        # The host takes one point at a time anyway, and idle lanes would call it for nothing.
        both = (starts, values)
        ends = lax.map(solve, both) if problem.calls_host else jax.vmap(solve)(both)
        held = Descent(old.x, old.value, old.optimality, state.ending, old.nfev)
        known = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), held, ends)
        best, is_new = _lowest(problem, known)

        idle = jnp.where(is_new, 0, state.idle + 1)
        done = idle >= self.patience
        status = first_status(
            ((done | (nit >= problem.limit)) & (best.value == jnp.inf), Status.NONFINITE),
            (done, best.status),
        )
        nfev = known.nfev.sum(dtype=jnp.int32) + self.starts * self.candidates
        progress = Progress(best.x, best.value, best.optimality, status, nit, nfev)
        return State(progress, best.status, idle)

    def _draw(self, problem: Landscape, best: Progress, nit: Array) -> tuple[Array, Array]:
        """Return a round's starts with their values."""
        shape = (self.starts, self.candidates, problem.dimension)
        anywhere = jax.random.uniform(problem.key(nit), shape, problem.dtype)
        index = jnp.arange(self.starts)[:, None, None]
        radius = _FARTHEST * (_NEAREST / _FARTHEST) ** (index.astype(problem.dtype) / self.starts)
        # Every other near start also ranges over all of one variable, each variable in turn.
        axis = (index // 4 + nit * self.starts // 4) % problem.dimension
        radius = jnp.where((index % 4 == 3) & (axis == jnp.arange(shape[2])[None, None]), 1, radius)
        centre = problem.to_unit(best.x[None])[None]
        low, high = jnp.maximum(centre - radius, 0), jnp.minimum(centre + radius, 1)
        is_near = (index % 2 == 1) & (best.value < jnp.inf)
        unit = jnp.where(is_near, low + anywhere * (high - low), anywhere)

        x = problem.place(unit.reshape(-1, problem.dimension))
        values = problem.evaluate(x)
        chosen = values.reshape(shape[:2]).argmin(axis=1) + self.candidates * index[:, 0, 0]
        return x[chosen], values[chosen]


def _lowest(problem: Landscape, ends: Descent) -> tuple[Descent, Array]:
    """Return the lowest of some solves, and whether it is another minimum than the first.

    Solves that end in one minimum differ by rounding, so one that converged stands for them all.
    """
    eps, lowest = precision(ends.x), jnp.argmin(ends.value)
    unit, least = problem.to_unit(ends.x), ends.value[lowest]
    beside = jnp.abs(unit - unit[lowest][None]).max(axis=1) <= eps**0.5
    level = ends.value <= least + ROUNDINGS * eps * jnp.abs(least)
    same = (beside | level) & (ends.value < jnp.inf)
    converged = same & (ends.status == Status.CONVERGED.value)
    index = jnp.where(
        converged.any(), jnp.argmin(jnp.where(converged, ends.value, jnp.inf)), lowest
    )
    best = jax.tree.map(lambda leaf: leaf[index], ends)

    # At a kink or on a level step no solve converges. The evidence is that several stall alike.
    # Nearness within the box is none, since they also stall all along a ridge.
    stalls = (ends.status == Status.STALLED.value) | (ends.status == Status.NONFINITE.value)
    x = ends.x[lowest]
    resolution = ROUNDINGS * eps * (jnp.abs(x) + eps**0.5 * (problem.box.upper - problem.box.lower))
    alike = level | jnp.all(jnp.abs(ends.x - x[None]) <= resolution[None], axis=1)
    agreed = jnp.sum(same & alike & stalls) >= _WITNESSES
    ending = jnp.where(agreed, Status.CONVERGED.value, Status.STALLED.value)
    status = jnp.where(stalls[index], ending, best.status).astype(jnp.int32)
    optimality = jnp.where(stalls[index] & agreed, 0, best.optimality)
    return best._replace(status=status, optimality=optimality), ~same[0] & (least < jnp.inf)
