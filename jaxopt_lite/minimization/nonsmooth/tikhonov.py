"""Tikhonov's regularization method."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.registry import register
from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.norms import stable_norm
from jaxopt_lite.minimization.nonsmooth.kinked import Kinked
from jaxopt_lite.minimization.nonsmooth.proximal_point import BLUR, BundleMethod
from jaxopt_lite.minimization.nonsmooth.proximal_steps import Descent, descend, optimality, planned
from jaxopt_lite.minimization.nonsmooth.sizes import start_size
from jaxopt_lite.tracing.control import select


class State(NamedTuple):
    """A solve in flight. `progress` holds the solution for the last weight.

    Attributes:
        progress: For the driver.
        descent: The solve for the present weight.
        weight: That weight.
        first_weight: The one that the path began with.
        pull: What the bounds hold back.
    """

    progress: Progress
    descent: Descent
    weight: Array
    first_weight: Array
    pull: Array


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class Tikhonov(BundleMethod):
    """Minimises `fun(x) + weight * |x|^2 / 2` for weights that fall to zero: `"tikhonov"`.

    Of all the minimisers of a convex `fun`, these solutions tend to the one of least norm,
    whatever the start. Pick it where there are many, and that one is wanted. `fun` may have kinks:
    each problem is solved as by `"proximal-point"`, and counts as one iteration. The last has the
    weight 0, and `success` means what it does for that method.

    Attributes:
        weight: The first weight. By default, the slope at the start over the start's size.
        decrease: The factor from one weight to the next.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> fun = lambda x: jnp.abs(x[0] + 2 * x[1] - 5)
        >>> print(jl.minimize(fun, jnp.array([7.0, 0.0]), method="tikhonov").x.round(1))
        [1. 2.]

    References:
        A. N. Tikhonov and V. Y. Arsenin, Solutions of Ill-Posed Problems, Winston, 1977.
    """

    name: ClassVar[str] = "tikhonov"
    steps_per_iteration: ClassVar[int] = 2000

    weight: float | None = None
    decrease: float = 0.1

    def __post_init__(self) -> None:
        if self.weight is not None:
            require_between("weight", self.weight, 0, float("inf"))
        require_between("decrease", self.decrease, 0, 1)

    def default_maxiter(self, problem: Any) -> int:
        """Allow the weight to fall as far as it ever does."""
        return 3 + math.ceil(2 * math.log(jnp.finfo(problem.dtype).eps, self.decrease))

    def init(self, problem: Kinked) -> State:
        """Make the start the first trial."""
        descent, zero = Descent.blank(problem), jnp.zeros((), problem.dtype)
        x = descent.center.x
        return State(Progress.start(x), descent, zero, zero, jnp.zeros_like(x))

    def step(self, problem: Kinked, state: State, tol: Array) -> State:
        """Take a step on the regularised problem. Once that is solved, lower the weight."""
        last, nfev = state.progress, state.progress.nfev
        descent, _, finite = descend(problem, state.descent, nfev, state.weight)
        center, failed = descent.center, (nfev == 0) & ~finite
        # The first weight waits for the slopes at and beside the start.
        first_weight = jnp.where(
            nfev == 1, self._first_weight(problem, descent), state.first_weight
        )
        weight = jnp.where(nfev == 1, first_weight, state.weight)
        descent = planned(problem, descent, weight)
        measured, pull = optimality(problem, descent, weight)

        solved = (nfev > 0) & ((measured <= tol) | descent.is_stalled)
        final = solved & (weight == 0)
        unbounded = problem.is_unbounded(center, descent.first_value - center.value)
        status = first_status(
            (failed, Status.NONFINITE),
            (final & (measured <= tol), Status.CONVERGED),
            (unbounded, Status.UNBOUNDED),
            (final, Status.STALLED),
        )
        shown = (center.x, jnp.where(failed, jnp.inf, center.value), jnp.where(final, measured, 1))
        shown = select((nfev == 0) | solved | unbounded, shown, last[:3])
        progress = Progress(*shown, status, last.nit + solved, nfev + 1)

        size = jnp.maximum(stable_norm(center.x), tol * start_size(problem.request))
        settled = stable_norm(center.x - last.x) <= jnp.sqrt(tol) * size
        negligible = weight <= first_weight * jnp.where(settled, tol, precision(tol) ** 2)
        weight = jnp.where(solved, jnp.where(negligible, 0, self.decrease * weight), weight)
        descent = descent._replace(idle=jnp.where(solved, 0, descent.idle))
        return State(progress, descent, weight, first_weight, pull)

    def solution(self, problem: Kinked, state: State) -> Solution:
        """Return the last solution or, after a failure, the start if that is lower."""
        progress = state.progress
        worse = (progress.status != Status.CONVERGED.value) & (
            progress.value > state.descent.first_value
        )
        progress = progress._replace(x=jnp.where(worse, problem.request.start, progress.x))
        ridge = state.first_weight * precision(progress.x) ** (2 / 3)
        return problem.solution(progress, state.descent.reach, state.pull, BLUR, ridge)

    def _first_weight(self, problem: Kinked, descent: Descent) -> Any:
        if self.weight is not None:
            return self.weight
        slope = jnp.max(descent.steepest)
        return jnp.where(slope > 0, slope, 1) / start_size(problem.request)
