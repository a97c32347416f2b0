"""Pure random search."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.global_search.designs import MAX_POINTS
from jaxopt_lite.global_search.problem import Landscape
from jaxopt_lite.global_search.sampling import Sweep

_SAMPLES_PER_VARIABLE = 4096


@register("minimize_global")
@dataclass(frozen=True, kw_only=True)
class RandomSearch(Sweep):
    """Evaluate independent uniform points, and polish the lowest: `"random"`.

    A region that fills a fraction `p` of the box is missed with probability `(1 - p) ** samples`,
    whatever the function and the dimension. Pick it as a baseline, or over a grid where only a few
    of the variables matter. Success means that every point was evaluated, and that the polish
    converged.

    Attributes:
        samples: The number of points; by default 4,096 for each variable.
        polish: `True` for a local solve without derivatives, a method of `minimize`, or `False`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> waves = lambda x: jnp.sin(x) + jnp.sin(10 * x / 3)
        >>> method, key = jl.RandomSearch(samples=200), jax.random.key(0)
        >>> result = jl.minimize_global(waves, lower=2.5, upper=7.5, key=key, method=method)
        >>> print(f"{result.x:.2f}")
        5.15

    References:
        S. H. Brooks, A discussion of random methods for seeking maxima, Operations Research 6,
        1958.
    """

    name: ClassVar[str] = "random"

    samples: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_counts("samples")
        if self.samples is not None and self.samples > MAX_POINTS:
            raise ValueError(f"`samples` is {self.samples:,}: lower it to {MAX_POINTS:,} at most.")

    def adapted(self, problem: Landscape) -> Self:
        """Choose the number of points."""
        default = min(_SAMPLES_PER_VARIABLE * problem.dimension, MAX_POINTS)
        return replace(super().adapted(problem), samples=self.samples or default)

    @property
    def total(self) -> int:
        """The number of points."""
        assert self.samples is not None
        return int(self.samples)

    def propose(self, problem: Landscape, memory: None, iteration: Array) -> tuple[Array, None]:
        """Draw a batch."""
        shape = (self.batch, problem.dimension)
        return jax.random.uniform(problem.key(iteration), shape, problem.dtype), None
