"""The samples that a model is fitted to, and the unit cube in which it works."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.interface.inputs import as_array, require_finite, solve_dtype
from jaxopt_lite.tracing.control import full_precision

# Up to this many variables a sum over them is written out, which XLA vectorises over the pairs.
_UNROLLED = 20


@register_dataclass
@dataclass(frozen=True)
class Frame:
    """Maps the samples' bounding box to a cube of side 1 around 0, so that units do not matter.

    Attributes:
        centre: The middle of the box.
        width: Its sides.
        shape: The shape of one point: `()` or `(n,)`.
    """

    centre: Array
    width: Array
    shape: tuple[int, ...] = field(metadata={"static": True})

    @classmethod
    def around(cls, x: Array) -> "Frame":
        """Return the frame of some samples."""
        rows = x.reshape(len(x), -1)
        low, high = rows.min(axis=0), rows.max(axis=0)
        return cls(low / 2 + high / 2, jnp.where(high > low, high - low, 1), x.shape[1:])

    def rows(self, x: Array) -> Array:
        """Return points as rows in the cube."""
        return (x.reshape(-1, len(self.centre)) - self.centre[None]) / self.width[None]

    @full_precision
    def apply(self, function: Callable[[Array], Array], x: Any) -> Array:
        """Evaluate a function of rows in the cube at a user's point, or any array of points."""
        x = jnp.asarray(as_array("x", x))
        leading = x.shape[: x.ndim - len(self.shape)]
        if (*leading, *self.shape) != x.shape:
            raise ValueError(
                f"`x` has shape {x.shape}, but the model has {self.shape[0]} variables: put them "
                "on the last axis."
            )
        return function(self.rows(x.astype(self.centre.dtype))).reshape(leading)


def as_samples(x: Any, y: Any) -> tuple[Any, Any]:
    """Check points and their values, and give them one float type."""
    dtype = solve_dtype("x", (x, y))
    x, y = as_array("x", x), as_array("y", y)
    if x.ndim not in (1, 2) or x.size == 0 or y.shape != x.shape[:1]:
        raise ValueError(
            f"`x` has shape {x.shape} and `y` has {y.shape}: give `m` points as `(m, n)`, or as "
            "`(m,)` for one variable, and their values as `(m,)`."
        )
    require_finite("x", x)
    require_finite("y", y)
    return x.astype(dtype), y.astype(dtype)


def require_samples(x: Array, least: int, model: str) -> None:
    """Refuse too few points."""
    if len(x) < least:
        raise ValueError(f"`x` has {len(x)} points, and {model} needs {least:,}: sample more.")


def require_dense(x: Array, most: int = 10_000) -> None:
    """Refuse too many points for a model that holds a matrix of all their pairs."""
    if len(x) > most:
        raise ValueError(
            f"`x` has {len(x):,} points, and this model takes up to {most:,}: use a subset, or "
            "`polynomial`."
        )


def squared_distances(a: Array, b: Array) -> Array:
    """Return them between all rows, by differences: expanding the square loses near pairs."""
    if a.shape[1] <= _UNROLLED:
        return reduce(jnp.add, ((a[:, k, None] - b[None, :, k]) ** 2 for k in range(a.shape[1])))
    return jnp.sum((a.T[:, :, None] - b.T[:, None, :]) ** 2, axis=0)
