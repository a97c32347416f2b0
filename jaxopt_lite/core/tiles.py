"""Work before and after the loop of a small problem, done as the pool does its steps.

Under plain `vmap` it would pass over the whole batch in memory once for each operation.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.batching import Batch, with_batch_rule, zeros
from jaxopt_lite.core.control import full_precision
from jaxopt_lite.core.lanes_last import vmap_last
from jaxopt_lite.core.manual_axes import varying
from jaxopt_lite.core.platform import lane_count, tuned_loop

T = TypeVar("T")


def in_tiles(function: Callable[..., T], *args: Any, numbers: int, dtype: Any) -> T:
    """Return `function(*args)` as a constant. Under `vmap` it runs a few lanes at a time.

    `function` closes over no array, and works on about so many `numbers` of this `dtype`.
    """
    jitted = jax.jit(full_precision(lambda args: function(*args)))

    def many(batch: Batch) -> Any:
        lanes = min(batch.size, lane_count(numbers, dtype, small=True))
        tile = vmap_last(jitted, (batch.single,), batch.mapped)

        def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            first = jnp.minimum(carry[0], batch.size - lanes)  # the last two tiles may overlap
            data = jax.tree.map(lambda rows: jnp.moveaxis(rows, 0, -1), batch.window(first, lanes))

            def write(rows: Array, new: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(
                    rows, jnp.moveaxis(new, -1, 0), first, 0, allow_negative_indices=False
                )

            return first + lanes, jax.tree.map(write, carry[1], tile(batch.with_shared(data)))

        shapes = jax.eval_shape(lambda args: jitted(varying(args)), batch.single)
        start = jnp.zeros((), jnp.int32), zeros(shapes, batch.size)
        return tuned_loop(lambda carry: carry[0] < batch.size, advance, start)[1]

    return with_batch_rule(jitted, many)(varying(lax.stop_gradient(args)))
