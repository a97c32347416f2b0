"""The global problem, as the methods see it."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.global_search.domain import from_unit
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.result import Result
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.minimization.nonsmooth.kinked import Piecewise
from jaxopt_lite.tracing.control import all_finite

# Points are evaluated side by side until the objective's largest array has this many numbers.
_WORKSPACE = 2**22
_TYPICAL_BATCH = 512


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Landscape(Piecewise):
    """Find the lowest point of a finite box. Its derivative is that of any local minimum.

    Methods work in a unit cube with an axis for each variable that is not fixed. `settings` are
    those of the local method.

    Attributes:
        seed: The data of the key; `None` for a method that takes none.
        generator: The kind of the key.
        limit: The user's `maxiter`, so that a search that is cut short can still close.
        free: The variable of each axis of the cube.
    """

    result_type: ClassVar[type[Result]] = Result

    seed: Array | None
    generator: Any = field(metadata={"static": True})
    limit: Array
    free: tuple[int, ...] = field(metadata={"static": True})

    @property
    def box(self) -> Box:
        """The bounds."""
        assert self.request.box is not None
        return self.request.box

    @property
    def dimension(self) -> int:
        """The number of axes of the cube."""
        return len(self.free)

    @property
    def workspace(self) -> int:
        """That of the objective at a typical batch of points."""
        return _TYPICAL_BATCH * (self.request.size + self.request.largest_array)

    @property
    def is_small(self) -> bool:
        """Never: a step is vectorised across its own points."""
        return False

    @property
    def calls_host(self) -> bool:
        """Whether the objective leaves JAX, as a `black_box` does."""
        return self.request.objective.code.has_callback

    def key(self, iteration: Array | int) -> Array:
        """Return an iteration's own key."""
        assert self.seed is not None
        key = jax.random.wrap_key_data(self.seed, impl=self.generator)
        return jax.random.fold_in(key, iteration)

    def place(self, unit: Array) -> Array:
        """Map rows in the cube to points of the box."""
        if self.dimension < self.request.size:
            whole = jnp.zeros((len(unit), self.request.size), self.dtype)
            unit = whole.at[:, np.array(self.free)].set(unit)
        return from_unit(self.box, unit)

    def to_unit(self, x: Array) -> Array:
        """Map rows in the box to the cube."""
        lower, upper = self.box.lower[None] / 2, self.box.upper[None] / 2
        unit = (x / 2 - lower) / jnp.where(upper > lower, upper - lower, 1)
        return lax.stop_gradient(unit[:, np.array(self.free)])

    def evaluate(self, x: Array) -> Array:
        """Return the objective at each row. What is not finite counts as infinitely high."""
        objective, x = lax.stop_gradient((self.request.objective, x))
        width = max(1, _WORKSPACE // self.request.largest_array)
        if self.calls_host:  # a callback need not say how to batch it
            values = lax.map(objective, x)
        elif width >= len(x):
            values = jax.vmap(objective)(x)
        else:
            values = lax.map(objective, x, batch_size=width)
        return jnp.where(jnp.isfinite(values), values, jnp.inf)

    def validate(self) -> Array:
        """Flag traced bounds that are crossed or not finite."""
        return first_status((~(self.box.is_valid() & all_finite(self.box)), Status.INVALID_INPUT))

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the point and its value, without evaluating a costly function again."""
        x = solution.point
        value = self.request.objective(x) if solution.cache is None else solution.cache
        return {"x": self.unravel(x), "fun": value}
