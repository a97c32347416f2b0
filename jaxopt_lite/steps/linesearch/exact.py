"""Minimization along the line."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.steps.linesearch.interpolation import extrapolate, interpolate
from jaxopt_lite.steps.linesearch.rule import LineSearch, Sample, Search, meets_armijo


@dataclass(frozen=True)
class ExactSearch(LineSearch):
    """Find a local minimum along the line, by bracketing it and interpolating cubics.

    It costs more trials than it saves iterations. Pick it to see the textbook's behaviour, such
    as conjugate gradients ending in `n` steps on a quadratic.

    Attributes:
        tol: The fraction of the first slope that may remain. `None` is the square root of the
            dtype's precision.

    Examples:
        >>> import jaxopt_lite as jl
        >>> method = jl.GradientDescent(line_search=jl.ExactSearch())
        >>> result = jl.minimize(lambda x: (x - 3) ** 2, 1.0, method=method, history=True)
        >>> print(f"{result.history.x[1]:.3f}")
        3.000

    References:
        H. B. Curry, The method of steepest descent for non-linear minimization problems,
        Quarterly of Applied Mathematics 2, 1944.
    """

    tol: float | None = None

    def __post_init__(self) -> None:
        if self.tol is not None:
            require_between("tol", self.tol, 0, 1)

    def is_sufficient(self, trial: Sample) -> Array:
        """Take any point that is no higher."""
        return meets_armijo(trial, 0)

    def is_level(self, search: Search, trial: Sample) -> Array:
        """Say whether the slope has vanished."""
        tol = self.tol or jnp.finfo(trial.slope.dtype).eps ** 0.5
        return jnp.abs(trial.slope) <= -float(tol) * search.slope

    def next_length(self, search: Search) -> Array:
        """Interpolate within the bracket, or look for one."""
        inside = interpolate(search.low, search.high)
        return jnp.where(search.is_bracketed, inside, extrapolate(search))
