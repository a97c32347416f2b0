"""A problem in stages, as multiple shooting poses it, and its derivatives stage by stage."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.interface.layout import Layout
from jaxopt_lite.linalg.stagewise import Blocks, Hessian, Jacobian, Sizes
from jaxopt_lite.minimization.lagrangian import Expansion, expand


@register_dataclass
@dataclass(frozen=True)
class Stages:
    """The same objective and rows as the request's, as the functions of `linalg.stagewise`.

    Each maps a stage's index and its local vector to a cost and a vector of rows. Those of an
    interval are the next state. Each is a `Program`, or a pytree that holds one.
    """

    functions: Blocks
    sizes: Sizes = field(metadata={"static": True})

    def values(self, x: Array) -> tuple[Array, Array]:
        """Return the objective and all rows."""
        parts = self._each(lambda values, local: values(local), self.sizes.gather(x))
        return self._joined(x, *_by_field(parts))

    def expand(self, x: Array, factor: Array, y: Array, modes: tuple[bool, bool]) -> Expansion:
        """Return the derivatives, with the Hessian of `factor f + y'c`."""
        sizes = self.sizes

        def one(values: Any, local: Array, y: Array) -> Expansion:
            return expand(values, local, factor, lambda _: y, modes)

        parts = self._each(one, sizes.gather(x), sizes.split_rows(y))
        costs, gradients, rows, jacobian, hessian = _by_field(parts)
        value, constraints = self._joined(x, costs, rows)
        gradient = sizes.scatter(gradients._replace(path=None))
        return Expansion(
            value, gradient, constraints, Jacobian(jacobian, sizes), Hessian(hessian, sizes)
        )

    def _joined(self, x: Array, costs: Blocks, rows: Blocks) -> tuple[Array, Array]:
        gaps = rows.interval - self.sizes.split(x)[1]
        value = costs.interval.sum() + costs.terminal
        return value, self.sizes.join_rows(rows._replace(interval=gaps))

    def _each(self, function: Callable[..., Any], *arguments: Blocks) -> Blocks:
        """Call `function(values, *arguments)` for each stage's `values(local)`."""
        count = self.sizes.stages
        index = jnp.arange(count, dtype=jnp.int32)
        interval, path, terminal = (
            partial(lambda program, k, *rest: function(partial(program, k), *rest), program)
            for program in self.functions
        )
        own = list(zip(*arguments, strict=True))
        return Blocks(
            jax.vmap(interval)(index, *own[0]),
            jax.vmap(path)(index, *own[1]) if self.sizes.path else None,
            terminal(jnp.asarray(count, jnp.int32), *own[2]),
        )


def _by_field(parts: Blocks) -> list[Blocks]:
    """Turn blocks of tuples into a tuple of blocks."""
    return [Blocks(*(part and part[k] for part in parts)) for k in range(len(parts.interval))]


class InStages(ABC):
    """An object whose methods are the `fun`, `eq` and `leq` of a problem that may have stages."""

    @abstractmethod
    def stages(self, functions: tuple, bounds: tuple, layout: Layout, dtype: Any) -> Stages | None:
        """Trace the stages, if these three `functions` and the variables are all its own."""


def stages_of(functions: tuple, bounds: tuple, layout: Layout, dtype: Any) -> Stages | None:
    """Return the stages of `(fun, eq, leq)` within `(lower, upper)`, if they have any."""
    owner = getattr(functions[0], "__self__", None)
    return owner.stages(functions, bounds, layout, dtype) if isinstance(owner, InStages) else None
