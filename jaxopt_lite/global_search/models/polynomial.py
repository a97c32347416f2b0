"""Response surfaces."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.global_search.models.data import Frame, as_samples, require_samples
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.tracing.control import full_precision


@register_dataclass
@dataclass(frozen=True, eq=False)
class PolynomialModel:
    """A fitted polynomial. Call it at a point, or at an array of points."""

    frame: Frame
    weights: Array
    degree: int = field(metadata={"static": True})

    def __call__(self, x: Any) -> Array:
        """Return the prediction."""
        return self.frame.apply(lambda rows: terms(rows, self.degree) @ self.weights, x)


def polynomial(x: Any, y: Any, *, degree: int = 2) -> PolynomialModel:
    """Fit a polynomial with all terms up to a total degree, by least squares.

    It smooths rather than interpolates, so pick it for noisy values, or for the trend in a small
    region. What the points do not determine gets the weights of least norm.

    Args:
        x: The points, as `(m, n)`, or `(m,)` for one variable.
        y: Their values.
        degree: The highest total degree. There are `comb(n + degree, n)` terms, and `m` may not
            be less.

    Examples:
        >>> import jaxopt_lite as jl
        >>> model = jl.surrogate.polynomial([0, 1, 2, 3], [1, 2, 5, 10])
        >>> print(f"{model(4.0):.2f}")
        17.00

    References:
        G. E. P. Box and K. B. Wilson, On the experimental attainment of optimum conditions,
        Journal of the Royal Statistical Society B 13, 1951.
    """
    x, y = as_samples(x, y)
    require_count("degree", degree, 0)
    n = x.size // len(x)
    require_samples(x, math.comb(n + degree, n), f"`degree` {degree} in {n} variables")
    return _fit(x, y, int(degree))


def terms(rows: Array, degree: int) -> Array:
    """Return a basis at each row: products of Chebyshev's polynomials, which stay well apart."""
    orders: list[tuple[int, ...]] = [()]
    for _ in range(rows.shape[1]):
        orders = [(*head, k) for head in orders for k in range(degree + 1 - sum(head))]
    table = [jnp.ones_like(rows), 2 * rows]
    while len(table) <= degree:
        table.append(4 * rows * table[-1] - table[-2])
    factors = jnp.stack(table, axis=1)[:, np.array(orders), np.arange(rows.shape[1])[None]]
    return factors.prod(axis=-1)


@partial(jax.jit, static_argnums=2)
@full_precision
def _fit(x: Array, y: Array, degree: int) -> PolynomialModel:
    frame = Frame.around(x)
    basis = terms(frame.rows(x), degree)
    inverse = jnp.linalg.pinv(basis, rtol=basis.shape[1] * jnp.finfo(y.dtype).eps)
    weights = inverse @ y
    return PolynomialModel(frame, weights + inverse @ (y - basis @ weights), degree)
