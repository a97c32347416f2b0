"""Minimization of a costly function through a kriging model of it."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.registry import register
from jaxopt_lite.core.tolerances import ROUNDINGS, precision
from jaxopt_lite.global_search.designs import latin_rows
from jaxopt_lite.global_search.infill import Infill, Samples, draw_chance, explore, refine
from jaxopt_lite.global_search.method import GlobalMethod, recorded
from jaxopt_lite.global_search.models.kriging import MAX_SAMPLES
from jaxopt_lite.global_search.problem import Landscape
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import when

_MAX_VARIABLES = 20
_MIN_DESIGN = 3
_LAST_FRACTION = 1 / 6  # of the budget, kept for local steps: a basin found later could not be used
# After this many local steps in a row that neither found nor promised anything, evaluations are
# better spent on exploring. One alone may only be a poor model's word.
_PATIENCE = 4


class State(NamedTuple):
    """A search in flight.

    Attributes:
        progress: What the driver reads.
        samples: The evaluations so far, and after them the rest of the first design.
        trial: The next point, in the unit cube.
        reference: The lower quartile of the first design's values.
        idle: The local steps in a row that were of no use.
    """

    progress: Progress
    samples: Samples
    trial: Array
    reference: Array
    idle: Array


@register("minimize_global")
@dataclass(frozen=True, kw_only=True)
class Kriging(GlobalMethod):
    """Evaluate where a model of the values so far, less its uncertainty, is lowest: `"kriging"`.

    After a Latin hypercube, steps alternate between a model of the whole box and one of the points
    nearest to the best. Each is a Gaussian process whose metric is fitted by leave-one-out error.
    A step takes far longer than a cheap function does, so pick it where each evaluation is costly,
    in up to about ten variables. It takes 20, and never differentiates.

    Success means that the evaluations are spent, and that near `x` the model promises a fall of at
    most `tol`, by default 1e-3, of the way from the design's lower quartile to the best value. If
    it promises more, a `maxiter` above the default lets the search go on there.

    Attributes:
        evaluations: The budget; by default `30 n` for `n` variables, and 2,000 at most.
        initial: How many of them the Latin hypercube takes; by default a quarter.
        exploration: The standard deviations to subtract from the model of the whole box.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> waves = lambda x: jnp.sin(x) + jnp.sin(10 * x / 3)
        >>> method, key = jl.Kriging(evaluations=25), jax.random.key(0)
        >>> result = jl.minimize_global(waves, lower=2.5, upper=7.5, key=key, method=method)
        >>> print(f"{result.x:.2f} {result.nfev}")
        5.15 25

    References:
        D. R. Jones, A taxonomy of global optimization methods based on response surfaces, Journal
        of Global Optimization 21, 2001.
    """

    name: ClassVar[str] = "kriging"

    evaluations: Any = None
    initial: Any = None
    exploration: float = 2.0

    def __post_init__(self) -> None:
        self._require_counts("evaluations", "initial")
        if not _MIN_DESIGN < (self.evaluations or MAX_SAMPLES) <= MAX_SAMPLES:
            raise ValueError(
                f"`evaluations` must be from {_MIN_DESIGN + 1} to {MAX_SAMPLES:,}, not "
                f"{self.evaluations:,}. For more, use 'multistart' or 'genetic'."
            )
        most = self.evaluations or MAX_SAMPLES
        if not _MIN_DESIGN <= (self.initial or _MIN_DESIGN) < most:
            raise ValueError(
                f"`initial` must be from {_MIN_DESIGN} to below `evaluations`, {most:,}, not "
                f"{self.initial:,}."
            )
        if not isinstance(self.exploration, numbers.Real) or not 0 <= self.exploration < math.inf:
            raise ValueError(
                f"`exploration` must be a finite number, zero or more, not {self.exploration!r}."
            )

    def adapted(self, problem: Landscape) -> Self:
        """Scale the budget with the dimension."""
        if problem.dimension > _MAX_VARIABLES:
            raise ValueError(
                f"`method` 'kriging' takes up to {_MAX_VARIABLES} variables, not "
                f"{problem.dimension:,}: use 'multistart' or 'genetic'."
            )
        evaluations = self.evaluations or 30 * problem.dimension
        initial = self.initial or max(_MIN_DESIGN, evaluations // 4)
        return replace(self, evaluations=evaluations, initial=initial)

    def default_tol(self, dtype: Any) -> float:
        """Ask for what a few evaluations can give."""
        return 1e-3

    def default_maxiter(self, problem: Landscape) -> int:
        """Allow the budget and no more."""
        return self.evaluations - 1

    def init(self, problem: Landscape) -> State:
        """Draw the first design."""
        design = latin_rows(problem.key(0), self.initial, problem.dimension, problem.dtype)
        points = jnp.pad(design, ((0, self.evaluations - self.initial), (0, 0)))
        values = jnp.full(self.evaluations, jnp.inf, problem.dtype)
        samples = Samples(points, values, jnp.zeros(self.evaluations, bool))
        progress = Progress.start(problem.request.x0)
        return State(progress, samples, design[0], progress.value, progress.nit)

    def step(self, problem: Landscape, state: State, tol: Array) -> State:
        """Evaluate one point, and ask a model for the next."""
        x = problem.place(state.trial[None])
        value = problem.evaluate(x)
        progress = recorded(state.progress, x, value)
        count, found = progress.nfev, progress.value < jnp.inf
        samples = state.samples.including(state.trial, value[0])
        is_known = (count > self.initial) & (state.reference < jnp.inf)
        reference = jnp.where(is_known, state.reference, samples.quantile(0.25))
        idle = jnp.where(value[0] < state.progress.value, 0, state.idle)

        # Every other step is local, and so are the last, unless nothing is left to gain there.
        left, modelled = self.evaluations - count, count >= self.initial
        is_turn = (left % 2 == 0) | (left <= _LAST_FRACTION * self.evaluations)
        is_local = modelled & found & is_turn & (idle < _PATIENCE)
        chance = draw_chance(problem.key(count), samples)
        infill = Infill(samples.points[jnp.minimum(count, self.initial - 1)], progress.value)
        infill = when(is_local, lambda: refine(samples, chance), infill)
        infill = when(
            modelled & ~is_local,
            lambda: explore(samples, self.exploration, chance, count // 2),
            infill,
        )

        fraction = _promised_fraction(infill, progress.value, reference)
        optimality = jnp.where(is_local, fraction, progress.optimality)
        idle = jnp.where(is_local, jnp.where(fraction <= tol, idle + 1, 0), idle)
        status = first_status(
            (((left <= 0) | (progress.nit >= problem.limit)) & ~found, Status.NONFINITE),
            ((left <= 0) & (optimality <= tol), Status.CONVERGED),
        )
        progress = progress._replace(optimality=optimality, status=status)
        return State(progress, samples, infill.point, reference, idle)


def _promised_fraction(infill: Infill, best: Array, reference: Array) -> Array:
    """Return the promised fall as a fraction of that from `reference`; 1 if the model failed."""
    fraction = jnp.minimum(safe_divide(infill.promise, reference - best, 1), 1)
    is_rounding = infill.promise <= ROUNDINGS * precision(best) * jnp.abs(best)
    return jnp.where(jnp.isfinite(infill.promise), jnp.where(is_rounding, 0, fraction), 1)
