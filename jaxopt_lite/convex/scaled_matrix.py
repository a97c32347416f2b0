"""A matrix with its scale factors kept apart.

The factors depend on the costs and the limits, so they differ between the lanes of a batch. Applied
to the vectors instead, they leave a matrix that the lanes share as it is: stored once, and with a
gradient that is one product.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

# Up to this many entries a product is written out, so that it fuses with its neighbours.
_FUSED_PRODUCT = 1024


def times(matrix: Array, vector: Array) -> Array:
    """Return `matrix @ vector`."""
    if matrix.size <= _FUSED_PRODUCT:
        return jnp.sum(matrix * vector[None, :], axis=1)
    return matrix @ vector


@register_dataclass
@dataclass(frozen=True)
class ScaledMatrix:
    """`diag(left) entries diag(right) + diag(ridge)`. A part that is `None` is left out.

    The factors are powers of two or 0, so a product rounds as it would with `dense()`.
    """

    entries: Array
    left: Array | None = None
    right: Array | None = None
    ridge: Array | None = None

    @property
    def T(self) -> "ScaledMatrix":
        """The transpose."""
        return ScaledMatrix(self.entries.T, self.right, self.left, self.ridge)

    def __abs__(self) -> "ScaledMatrix":
        return replace(self, entries=jnp.abs(self.entries))

    def __matmul__(self, vector: Array) -> Array:
        product = _scale(self.left, times(self.entries, _scale(self.right, vector)))
        return product if self.ridge is None else product + self.ridge * vector

    def scaled(self, left: Array, right: Array | None = None) -> "ScaledMatrix":
        """Return `diag(left) self diag(right)`, for a matrix with no ridge."""
        right = self.right if right is None else _scale(self.right, right)
        return ScaledMatrix(self.entries, _scale(self.left, left), right)

    def diagonal(self) -> Array:
        """Return the diagonal of a square matrix."""
        diagonal = _scale(self.right, _scale(self.left, jnp.diagonal(self.entries)))
        return diagonal if self.ridge is None else diagonal + self.ridge

    def dense(self) -> Array:
        """Multiply the parts out."""
        matrix = self.entries if self.left is None else self.left[:, None] * self.entries
        matrix = matrix if self.right is None else matrix * self.right[None, :]
        return matrix if self.ridge is None else matrix + jnp.diag(self.ridge)


def _scale(factors: Array | None, vector: Array) -> Array:
    return vector if factors is None else factors * vector
