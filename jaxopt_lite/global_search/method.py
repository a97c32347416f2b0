"""What `minimize_global` needs to know of a method."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.global_search.problem import Landscape
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.minimization.method import MinimizeMethod
from jaxopt_lite.tracing.control import select

_LEAST_SIZE = 0.01  # of a variable near 0, as a fraction of its range


@dataclass(frozen=True)
class GlobalMethod(Method):
    """A search of a box.

    Attributes:
        is_random: Whether it needs a key.
    """

    is_random: ClassVar[bool] = True
    exempt: ClassVar[Mapping[str, str]] = {
        "unroll": "Its points follow from comparisons of values, which have no derivative."
    }

    @abstractmethod
    def adapted(self, problem: Landscape) -> Self:
        """Fill in the settings that follow from the problem, and refuse one that is too large."""

    @property
    def local_solver(self) -> MinimizeMethod | None:
        """The method of its local solves, once it is `adapted`."""
        return None

    def default_tol(self, dtype: Any) -> float:
        """Return that of the local solves."""
        local = self.local_solver
        return super().default_tol(dtype) if local is None else local.default_tol(dtype)

    def solution(self, problem: Landscape, state: Any) -> Solution:
        """Return the lowest point with its value."""
        progress, width = state.progress, problem.box.upper - problem.box.lower
        sizes = jnp.clip(jnp.abs(progress.x), _LEAST_SIZE * width, width)
        return Solution(progress.x, problem.blur(sizes, progress), progress.value)

    def _require_counts(self, *names: str) -> None:
        """Check settings that are counts, or `None` for a default."""
        for name in names:
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))


def current_iteration(progress: Progress) -> Array:
    """Return the number of the iteration about to be made. The first is 0."""
    return progress.nit + (progress.nfev > 0)


def recorded(progress: Progress, x: Array, values: Array) -> Progress:
    """Count an iteration that evaluated the rows of `x`, and keep the lowest point."""
    lowest = jnp.argmin(values)
    best = select(values[lowest] < progress.value, (x[lowest], values[lowest]), progress[:2])
    return progress._replace(
        x=best[0], value=best[1], nit=current_iteration(progress), nfev=progress.nfev + len(x)
    )
