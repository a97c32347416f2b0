"""The arrays of a batch on the host: reading the rows of some problems, and storing their results.

A problem's position counts through the batch axes in C order.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.interface.inputs import as_array, require_representable, warn_if_unresolved
from jaxopt_lite.interface.result import Result
from jaxopt_lite.interface.status import Status

Positions = range | np.ndarray
"""Rising positions in a batch."""


class Stack:
    """One leaf of `batched`, which is read a slice at a time. Random keys travel as their bits.

    Attributes:
        batch: The shape of the axes that are mapped.
        row: The shape and dtype of one problem's data.
        restore: Turns a row back into what `solve` takes.
    """

    def __init__(self, leaf: Any, batch_ndim: int) -> None:
        if hasattr(leaf, "to_numpy") or not hasattr(leaf, "dtype"):
            leaf = as_array("batched", leaf)
        if not leaf.shape:
            raise ValueError(
                "`batched` holds a scalar, which has no axis to map: let `solve` close over what "
                "all problems share."
            )
        if len(leaf.shape) < batch_ndim:
            raise ValueError(
                f"`batched` holds an array of shape {tuple(leaf.shape)}, with fewer axes than "
                f"`batch_ndim={batch_ndim}`: let `solve` close over what all problems share, or "
                "lower `batch_ndim`."
            )
        self.restore: Callable[[Any], Any] = lambda row: row
        if isinstance(leaf, jax.Array):
            if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                self.restore = partial(jax.random.wrap_key_data, impl=jax.random.key_impl(leaf))
                leaf = jax.random.key_data(leaf)
            leaf = np.asarray(leaf)  # JAX would compile a slice for each new length
        self._source, self.batch = leaf, tuple(leaf.shape[:batch_ndim])
        first = self._box([slice(0, 1)] * batch_ndim)
        if first.dtype.kind == "f":
            warn_if_unresolved("batched", first)
        dtype = jax.dtypes.canonicalize_dtype(first.dtype.newbyteorder("="))  # FITS is big-endian
        self.row = jax.ShapeDtypeStruct(tuple(leaf.shape[batch_ndim:]), dtype)

    def read(self, positions: Positions, most: int) -> np.ndarray:
        """Return the rows of one or more problems, by slices of at most `most` rows."""
        source = self._source
        is_array = isinstance(source, np.ndarray)
        if is_array and source.flags.c_contiguous:  # or `reshape` would copy all of it
            rows = source.reshape(math.prod(self.batch), *self.row.shape)[as_index(positions)]
        elif isinstance(positions, range) and len(self.batch) == 1:
            rows = source[as_index(positions)]
        else:
            if isinstance(positions, range):
                positions = np.arange(positions.start, positions.stop)
            if is_array:
                rows = source[np.unravel_index(positions, self.batch)]
            else:
                rows = np.concatenate(list(map(self._pick, _tiles(positions, self.batch, most))))
        rows = as_array("batched", rows)
        require_representable("batched", rows)
        return rows.astype(self.row.dtype, copy=False)

    def _pick(self, positions: np.ndarray) -> np.ndarray:
        """Read the box around some problems: a dataset takes slices, but no lists of indices."""
        index = np.unravel_index(positions, self.batch)
        box = self._box([slice(int(along.min()), int(along.max()) + 1) for along in index])
        return box[tuple(along - along.min() for along in index)]

    def _box(self, slices: list[slice]) -> np.ndarray:
        return as_array("batched", self._source[tuple(slices) if slices[1:] else slices[0]])


def as_index(positions: Positions) -> slice | np.ndarray:
    """Return the quickest NumPy index of these positions."""
    return slice(positions.start, positions.stop) if isinstance(positions, range) else positions


def _tiles(positions: np.ndarray, batch: tuple[int, ...], most: int) -> list[np.ndarray]:
    """Group positions by the tile that holds them, in a tiling by boxes of at most `most` rows."""
    axis = next(k for k in range(len(batch)) if math.prod(batch[k + 1 :]) <= most)
    inner = math.prod(batch[axis + 1 :])
    line, offset = np.divmod(positions, batch[axis] * inner)
    tile = offset // (most // inner * inner)
    return np.split(positions, np.flatnonzero(np.diff(line) | np.diff(tile)) + 1)


def skipped_values(shapes: Any) -> list[Any]:
    """Return what each leaf of a solve's output holds for a problem that is not solved."""

    def value(path: Any, leaf: Any, in_result: bool) -> Any:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return complex(np.nan, np.nan) if leaf.dtype.kind == "c" else np.nan
        if not jnp.issubdtype(leaf.dtype, jnp.integer):
            return False
        if path and getattr(path[-1], "name", getattr(path[-1], "key", None)) == "status":
            return Status.SKIPPED.value
        # A nameless integer may be a status, where 0 is `CONVERGED`. Unsigned, -1 is the largest.
        return 0 if in_result else np.array(-1).astype(leaf.dtype)

    nodes = jax.tree.leaves_with_path(shapes, is_leaf=lambda node: isinstance(node, Result))
    return [
        value(outer + inner, leaf, isinstance(node, Result))
        for outer, node in nodes
        for inner, leaf in jax.tree.leaves_with_path(node)
    ]
