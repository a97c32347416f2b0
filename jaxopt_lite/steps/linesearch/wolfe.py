"""The Powell-Wolfe rule."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.steps.linesearch.rule import LineSearch, Sample, Search, meets_armijo


@dataclass(frozen=True)
class Wolfe(LineSearch):
    """Double and bisect until Armijo's inequality holds and `g(x + t d)'d >= curvature g'd`.

    The second inequality keeps a quasi-Newton matrix positive definite. Pick this rule where the
    objective has kinks, across which no slope is small.

    Attributes:
        decrease: The fraction of the linear prediction that a step has to gain.
        curvature: The fraction of the first slope that may remain.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> method = jl.BFGS(line_search=jl.Wolfe())
        >>> print(f"{jl.minimize(lambda x: jnp.exp(x) - 2 * x, 3.0, method=method).x:.3f}")
        0.693

    References:
        P. Wolfe, Convergence conditions for ascent methods, SIAM Review 11, 1969.
    """

    patience: ClassVar[int] = 30  # doubling is slow

    decrease: float = 1e-4
    curvature: float = 0.9

    def __post_init__(self) -> None:
        require_between("decrease", self.decrease, 0, 1)
        require_between("curvature", self.curvature, self.decrease, 1)

    def is_sufficient(self, trial: Sample) -> Array:
        """Apply Armijo's inequality."""
        return meets_armijo(trial, self.decrease)

    def is_level(self, search: Search, trial: Sample) -> Array:
        """Apply Wolfe's inequality."""
        return trial.slope >= self.curvature * search.slope

    def next_length(self, search: Search) -> Array:
        """Bisect the bracket, or look for one."""
        low, high = search.low.length, search.high.length
        return jnp.where(search.is_bracketed, (low + high) / 2, 2 * low)
