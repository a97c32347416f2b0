"""Block-diagonal symmetric matrices, stored as one vector of all their blocks' entries."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.interface.layout import Layout


@dataclass(frozen=True)
class Blocks:
    """The orders of the blocks, as stored. Neighbours of one order are worked on together."""

    orders: tuple[int, ...]

    @property
    def order(self) -> int:
        """The order of the whole matrix."""
        return sum(self.orders)

    def identity(self, dtype: Any) -> Array:
        """Return the identity matrix."""
        return jnp.asarray(np.concatenate([np.eye(n).ravel() for n in self.orders]), dtype)

    def map(self, function: Callable[..., Any], *matrices: Array) -> Any:
        """Apply a function to each block. Each of its outputs is joined into a vector."""
        shapes = [(len(list(same)), n, n) for n, same in groupby(self.orders)]
        stacks = Layout.of([jax.ShapeDtypeStruct(shape, bool) for shape in shapes])
        groups = zip(*map(stacks.unravel, matrices), strict=True)
        outputs = [jax.vmap(function)(*group) for group in groups]
        return jax.tree.map(lambda *parts: jnp.concatenate([p.ravel() for p in parts]), *outputs)

    def least_eigenvalue(self, matrix: Array) -> Array:
        """Return the least eigenvalue, or minus infinity if an entry is not finite."""
        finite = jnp.isfinite(matrix).all()
        matrix = jnp.where(finite, matrix, 0)  # LAPACK may not return from a NaN
        return jnp.where(finite, self.map(jnp.linalg.eigvalsh, matrix).min(), -jnp.inf)


def symmetric(block: Any) -> Any:
    """Return the symmetric part of a matrix, or of each in a stack."""
    return block / 2 + block.swapaxes(-1, -2) / 2
