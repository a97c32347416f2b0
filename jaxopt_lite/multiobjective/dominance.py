"""The non-dominated filter."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.interface.inputs import as_array, warn_if_unresolved

_PAIRS = 2**22  # compared at a time, which bounds the memory


def non_dominated(values: Any) -> Array:
    """Mark the rows that no other row beats: none is as low in every column, and lower in one.

    Equal rows do not beat each other. A row with a NaN beats none, and is not marked. The time is
    quadratic in the number of rows.

    Args:
        values: The objectives, a point to a row.

    Examples:
        >>> import jaxopt_lite as jl
        >>> print(jl.multiobjective.non_dominated([[1, 3], [2, 2], [2, 3], [3, 1]]))
        [ True  True False  True]
    """
    values = as_array("values", values)
    if values.ndim != 2 or values.shape[1] == 0 or jnp.iscomplexobj(values):
        raise ValueError(
            f"`values` must be a real matrix with a point to a row, not shape {values.shape}."
        )
    warn_if_unresolved("values", values)
    return _filter(values) if len(values) else jnp.zeros(0, bool)


@jax.jit
def _filter(values: Array) -> Array:
    def survives(row: Array) -> Array:
        beaten = jnp.all(values <= row[None, :], axis=1) & jnp.any(values < row[None, :], axis=1)
        return ~beaten.any() & ~jnp.isnan(row).any()

    return lax.map(survives, values, batch_size=max(1, min(len(values), _PAIRS // len(values))))
