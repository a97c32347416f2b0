"""Scheduling on two machines in series."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.convex.data import real_array
from jaxopt_lite.interface.inputs import is_traced, refuse_where, solve_dtype


class Schedule(NamedTuple):
    """The jobs' `order`, counted from 0, and the time until the last is done.

    Attributes:
        starts: When each job starts on the first machine (row 0) and on the second (row 1).
        success: False only if traced times are negative, NaN or infinite.
    """

    order: Array
    makespan: Array
    starts: Array
    success: Array


def johnson(first: Any, second: Any) -> Schedule:
    """Order jobs that pass through two machines in turn, such that the last ends soonest.

    Jobs that are shorter on the first machine come first, by rising time there. The others follow
    by falling time on the second. Derivatives are those for that order.

    Args:
        first: Each job's time on the first machine.
        second: Its time on the second.

    Examples:
        >>> import jaxopt_lite as jl
        >>> schedule = jl.discrete.johnson([3, 7, 4, 5, 7], [6, 2, 7, 3, 4])
        >>> print(schedule.order, schedule.makespan)
        [0 2 4 3 1] 28.0

    References:
        S. M. Johnson, Optimal two- and three-stage production schedules with setup times
        included, 1954.
    """
    dtype = solve_dtype("first", (first, second))
    first, second = real_array("first", first, dtype), real_array("second", second, dtype)
    if first.ndim != 1 or first.size == 0 or first.shape != second.shape:
        raise ValueError(
            f"`first` and `second` have shapes {first.shape} and {second.shape}: give two "
            "vectors with a time for each job."
        )
    for name, times in (("first", first), ("second", second)):
        if not is_traced(times):
            refuse_where(
                ~np.isfinite(times) | (times < 0),
                f"`{name}` is negative, NaN or infinite at {{where}}: give times of 0 or more.",
            )
    return _schedule(first, second)


@jax.jit
def _schedule(first: Array, second: Array) -> Schedule:
    times = jnp.stack([first, second])
    valid = jnp.all((times >= 0) & (times < jnp.inf))
    late = first >= second
    order = jnp.lexsort((lax.stop_gradient(jnp.where(late, -second, first)), late))
    times = jnp.where(valid, times, jnp.nan)[:, order]
    ends = jnp.cumsum(times, axis=1)
    begins = jnp.pad(ends[:, :-1], ((0, 0), (1, 0)))
    # The second machine has stood idle for as long as any job so far has kept it waiting.
    idle = lax.cummax(ends[0] - begins[1])
    starts = jnp.stack([begins[0], begins[1] + idle])[:, jnp.argsort(order)]
    return Schedule(order.astype(jnp.int32), ends[1, -1] + idle[-1], starts, valid)
