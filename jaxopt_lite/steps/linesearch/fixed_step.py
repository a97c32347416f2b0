"""No search."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.steps.linesearch.rule import LineSearch, Sample, Search


@dataclass(frozen=True)
class FixedStep(LineSearch):
    """Take the same multiple of every direction, even uphill; halve it only to avoid a NaN.

    Pick it for full or damped Newton steps, or for gradient descent with a known Lipschitz
    constant `L` of the gradient, where any length below `2 / L` converges.

    Attributes:
        length: The multiple of the direction.

    Examples:
        >>> import jaxopt_lite as jl
        >>> method = jl.GradientDescent(line_search=jl.FixedStep(0.25))
        >>> print(jl.minimize(lambda x: (x - 3) ** 2, 1.0, method=method, maxiter=2).x)
        2.5

    References:
        D. P. Bertsekas, Nonlinear Programming, 2nd edition, 1999, section 1.2.
    """

    is_adaptive: ClassVar[bool] = False

    length: float = 1.0

    def __post_init__(self) -> None:
        require_between("length", self.length, 0, math.inf)

    def begin(self, slope: Array) -> Search:
        """Start at the given length."""
        return super().begin(slope)._replace(length=jnp.full_like(slope, self.length))

    def is_sufficient(self, trial: Sample) -> Array:
        """Take any finite point."""
        return jnp.isfinite(trial.change)

    def next_length(self, search: Search) -> Array:
        """Halve."""
        return search.high.length / 2
