"""The assignment problem."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxopt_lite.discrete.costs import checked_costs, priced_out, vogel_cell
from jaxopt_lite.discrete.shipping import transportation
from jaxopt_lite.interface.inputs import require_choice, solve_dtype
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.tracing.control import scan
from jaxopt_lite.tracing.manual_axes import manual_axes, restricted, varying_axes


class Assignment(NamedTuple):
    """Row `rows[k]` gets column `columns[k]`. The rows rise.

    Attributes:
        fun: The total cost. Its derivative is 1 in the chosen cells and 0 in the others.
        status: `CONVERGED`; `INFEASIBLE` if every assignment holds a forbidden pair; `STALLED` if
            Vogel's does; or `INVALID_INPUT`.
    """

    rows: Array
    columns: Array
    fun: Array
    success: Array
    status: Array


def assignment(cost: Any, *, method: str = "hungarian", maximize: bool = False) -> Assignment:
    """Pair rows with columns, each at most once and as many as can be, at the least total cost.

    Args:
        cost: A matrix, which need not be square. `inf` forbids a pair (`-inf`, to `maximize`).
        method: "hungarian" finds the optimum, by optax's implementation. "vogel" is a quick
            approximation that serves first the row or column with the most to lose; its
            `success` means only that no pair is forbidden.
        maximize: Whether to seek the largest total instead.

    Examples:
        >>> import jaxopt_lite as jl
        >>> cost = [[1, 2, 7], [9, 6, 5], [4, 8, 3]]
        >>> best, quick = jl.discrete.assignment(cost), jl.discrete.assignment(cost, method="vogel")
        >>> print(best.columns, best.fun, quick.fun)
        [0 1 2] 10.0 11.0

    References:
        H. W. Kuhn, The Hungarian method for the assignment problem, 1955.
        N. V. Reinfeld and W. R. Vogel, Mathematical Programming, 1958.
    """
    method = method.lower() if isinstance(method, str) else method
    require_choice("method", method, ("hungarian", "vogel"))
    table = checked_costs(cost, solve_dtype("cost", cost), -np.inf if maximize else np.inf)
    return _assign(table, method == "hungarian", bool(maximize))


@partial(jax.jit, static_argnums=(1, 2))
def _assign(given: Array, exact: bool, maximize: bool) -> Assignment:
    cost = lax.stop_gradient(-given if maximize else given)
    table = priced_out(_from_zero(cost) if exact else cost)
    valid = jnp.all(cost > -jnp.inf) & jnp.isfinite(table.max() * sum(table.shape))
    table = jnp.where(valid, table, 0)  # optax's loops never end on NaN
    # optax's loops do not type-check under `shard_map`.
    optimum = _by_shipping if manual_axes() else optax.assignment.hungarian_algorithm
    rows, columns = optimum(table) if exact else _vogel(table)
    order = jnp.argsort(rows)
    rows, columns = rows[order].astype(jnp.int32), columns[order].astype(jnp.int32)
    allowed = jnp.isfinite(cost[rows, columns]).all()
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (allowed, Status.CONVERGED),
        (True, Status.INFEASIBLE if exact else Status.STALLED),
    )
    total, success = given[rows, columns].sum(), valid & allowed
    fun = jnp.where(success, total, lax.stop_gradient(total))
    return restricted(Assignment(rows, columns, fun, success, status), varying_axes(given))


def _from_zero(cost: Array) -> Array:
    """Shift each line that must be served, so that one huge gain does not swamp the others."""
    least = cost.min(axis=int(cost.shape[0] <= cost.shape[1]), keepdims=True)
    return cost - jnp.where(jnp.isfinite(least), least, 0)


def _vogel(cost: Array) -> tuple[Array, Array]:
    def pair(lines: tuple[Array, Array], _: None) -> tuple[Any, Any]:
        row, column = vogel_cell(cost, *lines)
        return (lines[0].at[row].set(False), lines[1].at[column].set(False)), (row, column)

    m, n = cost.shape
    return scan(pair, (jnp.ones(m, bool), jnp.ones(n, bool)), length=min(m, n))[1]


def _by_shipping(cost: Array) -> tuple[Array, Array]:
    """Ship one unit to each line of the shorter side."""
    m, n = cost.shape
    if m < n:
        return _by_shipping(cost.T)[::-1]
    plan = transportation(cost, np.ones(m, cost.dtype), np.ones(n, cost.dtype))
    return jnp.argmax(plan.x, axis=0), jnp.arange(n)
