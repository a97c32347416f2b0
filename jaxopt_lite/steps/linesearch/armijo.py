"""Backtracking."""

from dataclasses import dataclass

from jax import Array

from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.steps.linesearch.interpolation import interpolate
from jaxopt_lite.steps.linesearch.rule import LineSearch, Sample, Search, meets_armijo


@dataclass(frozen=True)
class Armijo(LineSearch):
    """Shorten the step until `f(x + t d) <= f(x) + decrease t g'd`.

    Pick it for directions that come with a good length, as Newton's does.

    Attributes:
        decrease: The fraction of the linear prediction that a step has to gain.
        shrink: The factor for a step that fails. `None` interpolates a cubic.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> method = jl.Newton(line_search=jl.Armijo(decrease=0.01, shrink=0.5))
        >>> print(f"{jl.minimize(lambda x: jnp.hypot(1, x - 3), 10.0, method=method).x:.3f}")
        3.000

    References:
        L. Armijo, Minimization of functions having Lipschitz continuous first partial
        derivatives, Pacific Journal of Mathematics 16, 1966.
    """

    decrease: float = 1e-4
    shrink: float | None = None

    def __post_init__(self) -> None:
        require_between("decrease", self.decrease, 0, 1)
        if self.shrink is not None:
            require_between("shrink", self.shrink, 0, 1)

    def is_sufficient(self, trial: Sample) -> Array:
        """Apply Armijo's inequality."""
        return meets_armijo(trial, self.decrease)

    def next_length(self, search: Search) -> Array:
        """Step back."""
        if self.shrink is None:
            return interpolate(search.low, search.high)
        return float(self.shrink) * search.high.length
