"""The augmented Lagrangian of a fit, which is a fit with a few more residuals."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.fitting.constrained.problem import ConstrainedFit
from jaxopt_lite.fitting.losses import Weighted
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.linalg.gram_schmidt import UNROLLED


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Penalized(LeastSquares):
    """The fit with the residuals `w c + y / w`, of which an inequality's counts where positive.

    Attributes:
        whole: The fit and its constraints `c`.
        weights: `w`, in the fit's `unit`.
        multipliers: `y`.
    """

    whole: ConstrainedFit
    weights: Array
    multipliers: Array

    @classmethod
    def of(cls, whole: ConstrainedFit, x: Array, weights: Array, multipliers: Array) -> "Penalized":
        """Pose the problem from the start `x`."""
        plain = {field.name: getattr(whole.fit, field.name) for field in fields(LeastSquares)}
        return replace(cls(**plain, whole=whole, weights=weights, multipliers=multipliers), x0=x)

    @property
    def is_small(self) -> bool:
        """Whether the fit is, and the constraints are few."""
        return self.whole.fit.is_small and self.whole.rows <= UNROLLED

    @property
    def unit(self) -> Array | float:
        """That of the fit."""
        return self.whole.fit.unit

    def shifted(self, constraints: Array) -> Array:
        """Return the added residuals. Times `w` they are the next multipliers."""
        return self.whole.excess(self.weights * constraints + self.multipliers / self.weights)

    def values_at(self, x: Array) -> Array:
        """Return the fit's values, and then `c`."""
        return jnp.concatenate([self.whole.fit.values_at(x), self.whole.constraints(x)])

    def jacobian(self, x: Array) -> tuple[Array, list[Array]]:
        """Append the constraints' to the fit's."""
        values, blocks = self.whole.fit.jacobian(x)
        edges = np.cumsum([len(block) for block in blocks[:-1]], dtype=int)
        pairs = zip(blocks, jnp.split(self.whole.normals(x).T, edges), strict=True)
        values = jnp.concatenate([values, self.whole.constraints(x)])
        return values, [jnp.concatenate(pair, axis=1) for pair in pairs]

    def value_errors(self, x: Array) -> Array:
        """Append the constraints' to the fit's."""
        return jnp.concatenate([self.whole.fit.value_errors(x), self.whole.constraint_errors(x)])

    def weigh(self, values: Array) -> tuple[Weighted, Callable[[Array], Array]]:
        """Apply the loss to the fit's values alone."""
        m = len(values) - self.whole.rows
        (residuals, weights, cost), weigh = self.whole.fit.weigh(values[:m])
        added = self.shifted(values[m:])
        slopes = self.unit * jnp.where(self.whole.equal | (added > 0), self.weights, 0)
        weighted = Weighted(
            jnp.concatenate([residuals, self.unit * added]),
            None if weights is None else jnp.concatenate([weights, jnp.ones_like(added)]),
            None if cost is None else cost + jnp.sum(added**2) / 2,
        )
        return weighted, lambda change: jnp.concatenate([weigh(change[:m]), slopes * change[m:]])

    def data_size(self, weighted: Weighted) -> Any:
        """Return that of the fit."""
        own = jax.tree.map(lambda part: part[: -self.whole.rows], weighted[:2])
        return self.whole.fit.data_size(Weighted(*own))
