"""Grid search."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.global_search.designs import as_counts, grid_rows, grid_shape
from jaxopt_lite.global_search.problem import Landscape
from jaxopt_lite.global_search.sampling import Sweep

_DEFAULT_TOTAL = 10_000
_MIN_DEFAULT_POINTS = 5  # with fewer, at least half of a variable's values are its bounds


@register("minimize_global")
@dataclass(frozen=True, kw_only=True)
class GridSearch(Sweep):
    """Evaluate every point of a regular grid, and polish the lowest: `"grid"`.

    It needs no key, and leaves no gap wider than its spacing. The cost is exponential in the
    dimension, so pick it for up to three or four variables. A grid of more than 100 million points
    is refused. Success means that every point was evaluated, and that the polish converged.

    Attributes:
        points: How many values each variable takes, both bounds among them: one number, or one
            for each variable. The default gives about 10,000 points in all, with 5 values at least.
        polish: `True` for a local solve without derivatives, a method of `minimize`, or `False`.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> waves = lambda x: jnp.sin(x) + jnp.sin(10 * x / 3)
        >>> method = jl.GridSearch(points=51, polish=False)
        >>> result = jl.minimize_global(waves, lower=2.5, upper=7.5, method=method)
        >>> print(f"{result.x:.2f} {result.nfev}")
        5.10 51

    References:
        A. Törn and A. Žilinskas, Global Optimization, Springer, 1989.
    """

    name: ClassVar[str] = "grid"
    is_random: ClassVar[bool] = False

    points: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.points is not None:
            object.__setattr__(self, "points", as_counts(self.points))

    def adapted(self, problem: Landscape) -> Self:
        """Give each variable its count. The default is odd, to include the middle."""
        default = max(_MIN_DEFAULT_POINTS, round(_DEFAULT_TOTAL ** (1 / problem.dimension)) | 1)
        points = default if self.points is None else self.points
        shape = grid_shape(points, problem.request.size, problem.free)
        return replace(super().adapted(problem), points=shape)

    @property
    def total(self) -> int:
        """The size of the grid."""
        return math.prod(self.points)

    def propose(self, problem: Landscape, memory: None, iteration: Array) -> tuple[Array, None]:
        """Return the next rows of the grid."""
        index = iteration * self.batch + jnp.arange(self.batch, dtype=jnp.int32)
        return grid_rows(np.take(self.points, problem.free).tolist(), index, problem.dtype), None
