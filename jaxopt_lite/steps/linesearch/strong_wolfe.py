"""The strong Wolfe rule."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.steps.linesearch.interpolation import extrapolate, interpolate
from jaxopt_lite.steps.linesearch.rule import LineSearch, Sample, Search
from jaxopt_lite.steps.linesearch.wolfe import Wolfe


@dataclass(frozen=True)
class StrongWolfe(Wolfe):
    """Interpolate cubics until Armijo's inequality holds and `|g(x + t d)'d| <= curvature |g'd|`.

    This is the rule to pick for quasi-Newton and conjugate-gradient directions. Where a bound has
    bent the path, its lowest point may be a corner, and any upward slope is accepted.

    Attributes:
        decrease: The fraction of the linear prediction that a step has to gain.
        curvature: The fraction of the first slope that may remain.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> method = jl.LBFGS(line_search=jl.StrongWolfe(curvature=0.5))
        >>> print(f"{jl.minimize(lambda x: jnp.exp(x) - 2 * x, 3.0, method=method).x:.3f}")
        0.693

    References:
        J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, 2006, section 3.5.
    """

    patience: ClassVar[int] = LineSearch.patience

    def is_level(self, search: Search, trial: Sample) -> Array:
        """Bound the slope on both sides."""
        limit = -self.curvature * search.slope
        return (trial.slope >= -limit) & ((trial.slope <= limit) | trial.bent)

    def next_length(self, search: Search) -> Array:
        """Interpolate within the bracket, or look for one."""
        inside = interpolate(search.low, search.high)
        return jnp.where(search.is_bracketed, inside, extrapolate(search))
