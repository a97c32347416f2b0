"""Tables of costs, in which `inf` forbids a cell."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.convex.data import real_array
from jaxopt_lite.interface.inputs import is_traced, refuse_where


def checked_costs(cost: Any, dtype: Any, forbidden: float = np.inf) -> Any:
    """Return the user's `cost` as a matrix of the solve's type."""
    table = real_array("cost", cost, dtype)
    if table.ndim != 2 or table.size == 0:
        raise ValueError(
            f"`cost` must be a matrix with entries, not of shape {table.shape}. For a batch of "
            "problems, use `jax.vmap`."
        )
    if not is_traced(table):
        refuse_where(
            np.isnan(table) | (table == -forbidden),
            f"`cost` is NaN or {-forbidden} at {{where}}: write {forbidden} to forbid a pair.",
        )
    return table


def priced_out(cost: Array) -> Array:
    """Return finite costs from 0, with forbidden cells dearer than any assignment without them."""
    allowed = jnp.isfinite(cost)
    cost = jnp.where(allowed, cost - jnp.min(jnp.where(allowed, cost, jnp.inf)), 0)
    span = jnp.where(cost.max() > 0, cost.max(), 1)
    return jnp.where(allowed, cost, (min(cost.shape) + 1) * span)


def vogel_cell(cost: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Choose among the open `rows` and `columns` by Vogel's rule. The costs must be finite.

    A line's regret is what its second cheapest cell costs more than its cheapest. The choice is
    the cheapest cell of the line with the most regret, or of ties the cheapest again.
    """
    table = jnp.where(rows[:, None] & columns[None, :], cost, jnp.inf)

    def survey(lines: Array) -> tuple[Array, Array, Array]:
        place, least = jnp.argmin(lines, axis=1), jnp.min(lines, axis=1)
        others = jnp.where(jnp.arange(lines.shape[1])[None, :] == place[:, None], jnp.inf, lines)
        second = jnp.min(others, axis=1)
        return jnp.where(second < jnp.inf, second - least, 0), least, place

    regret, least, place = map(jnp.concatenate, zip(survey(table), survey(table.T), strict=True))
    line = jnp.argmin(jnp.where(regret == regret.max(), least, jnp.inf))
    is_row = line < len(cost)
    return jnp.where(is_row, line, place[line]), jnp.where(is_row, place[line], line - len(cost))
