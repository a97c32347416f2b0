"""Designs in the unit cube."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.interface.settings import require_count

# A cheap function takes seconds on this many points, and their count fits `nfev`'s 32 bits.
MAX_POINTS = 10**8


def as_counts(points: Any) -> int | tuple[int, ...]:
    """Check a grid's `points`: one count for all axes, or one for each."""
    counts = tuple(points) if np.ndim(points) == 1 else (points,)
    for count in counts:
        require_count("points", count)
    return tuple(map(int, counts)) if np.ndim(points) == 1 else int(points)


def grid_shape(points: int | Sequence[int], size: int, free: Sequence[int]) -> tuple[int, ...]:
    """Return the count on each of `size` axes, or refuse the grid. A fixed axis has one point."""
    counts = [points] * size if isinstance(points, int) else points
    if len(counts) != size:
        raise ValueError(
            f"`points` has {len(counts)} counts for {size} variables: give one for each, or one "
            "number for all."
        )
    moving = set(free)
    shape = tuple(count if axis in moving else 1 for axis, count in enumerate(counts))
    total = math.prod(shape)
    if total > MAX_POINTS:
        digits = math.log10(total)
        size_text = f"{total:,}" if digits < 40 else f"about 1e+{digits:.0f}"
        raise ValueError(
            f"This grid in {len(free)} variables has {size_text} points, and the limit is "
            f"{MAX_POINTS:,}: lower `points`, or search by 'multistart' or 'genetic'."
        )
    return shape


def grid_rows(shape: Sequence[int], index: Array, dtype: Any) -> Array:
    """Return a grid's points by their positions, the last axis fastest. A lone one is central."""
    counts = np.array([shape], np.int32)
    strides = np.array([[math.prod(shape[axis + 1 :]) for axis in range(len(shape))]], np.int32)
    digits = index[:, None] // strides % counts
    inner = digits.astype(dtype) / np.maximum(counts - 1, 1).astype(dtype)
    # XLA multiplies by the reciprocal, which may miss the upper face by a rounding.
    return jnp.where(counts == 1, 0.5, jnp.where(digits == counts - 1, 1, inner))


def latin_rows(key: Array, count: int, dimension: int, dtype: Any) -> Array:
    """Return points of which one falls in each of `count` equal slices of every axis."""
    order, offset = jax.random.uniform(key, (2, count, dimension), dtype)
    return (jnp.argsort(order, axis=0).astype(dtype) + offset) / count
