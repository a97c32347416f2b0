"""A batch of loops as a pool of lanes.

A batched `while_loop` steps every problem until the slowest ends, over arrays far larger than
the cache. The pool keeps a cache-sized number in flight instead: when one ends, its outcome is
written out and its lane takes the next. Time then follows the total number of steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxopt_lite.backends.batch import Batch, rows_at, zeros
from jaxopt_lite.backends.lane import Lane
from jaxopt_lite.backends.observed import batch_loop
from jaxopt_lite.backends.platform import lane_count
from jaxopt_lite.backends.xla.lanes_last import vmap_last
from jaxopt_lite.backends.xla.result_buffer import ResultBuffer
from jaxopt_lite.tracing.control import select
from jaxopt_lite.tracing.draws import run_by_lane

_MATRIX_SIDE = 32


class _Pool(NamedTuple):
    data: list[Array | None]  # the operands in which the lanes' problems differ
    states: list[Array]
    holds: Array  # the problem of each lane; past the end once there is none left for it
    fresh: Array
    results: ResultBuffer


def drain(lane: Lane, batch: Batch, on_cpu: bool) -> list[Array]:
    """Run a loop for a whole batch."""
    total = batch.size
    inputs, state, outcome = map(_shapes, (lane.inputs, lane.state, lane.outputs))
    own = [shape if is_own else None for shape, is_own in zip(inputs, batch.mapped, strict=True)]
    held = jax.tree.leaves((state, own))
    size = lane.workspace + sum(leaf.size * leaf.dtype.itemsize for leaf in held)
    shared = [shape for shape, is_own in zip(inputs, batch.mapped, strict=True) if not is_own]
    matrices = sum(leaf.size * leaf.dtype.itemsize for leaf in shared if _is_matrix(leaf))
    lanes, axis = min(total, lane_count(size, on_cpu, matrices)), -1 if lane.is_plain else 0
    cycle = _across_lanes(lane, inputs, state, batch.mapped, axis)

    def refill(pool: _Pool) -> list[Array | None]:
        # The problems handed out last lie side by side. An idle lane repeats the very last, so
        # the function still sees only valid points.
        first = jnp.minimum(pool.results.written, total - lanes)
        index = jnp.clip(pool.holds - first, 0, lanes - 1)

        def replace(held: Array, rows: Array) -> Array:
            fresh = lax.broadcast_in_dim(pool.fresh, held.shape, [axis % held.ndim])
            return lax.select(fresh, jnp.moveaxis(rows_at(rows, index), 0, axis), held)

        return jax.tree.map(replace, pool.data, batch.window(first, lanes))

    def turn(pool: _Pool) -> _Pool:
        data = refill(pool)
        states, outcomes, ended = cycle(batch.with_shared(data), pool.states, pool.fresh)
        done = ended & (pool.holds < total)
        rank = jnp.cumsum(done, dtype=jnp.int32) - 1
        results = pool.results.append((pool.holds, outcomes), done, rank, axis)
        holds = jnp.where(done, lanes + pool.results.written + rank, pool.holds)
        return _Pool(data, states, holds, ended, results)

    entry = (jax.ShapeDtypeStruct((), jnp.int32), outcome)
    pool = _Pool(
        data=zeros(own, lanes, axis),
        states=zeros(state, lanes, axis),
        holds=jnp.arange(lanes, dtype=jnp.int32),
        fresh=jnp.ones(lanes, bool),
        results=ResultBuffer.blank(entry, total + lanes),
    )
    results = batch_loop(lane.observer, total, lambda p: p.results.written, turn, pool).results
    position = jnp.arange(total, dtype=jnp.int32)
    order = position.at[results.read(entry, position)[0]].set(position, unique_indices=True)
    return batch.unflattened(results.read(entry, order)[1])


def _cycle(lane: Lane, operands: list[Array], state: list[Array], fresh: Array) -> Any:
    """Take one step in a lane, after starting over if its problem is `fresh`.

    Returns the state, the outcome so far, and whether that is final.
    """
    begin, step, finish = (partial(jaxpr_as_fun(f), *operands) for f in lane.jaxprs)
    started, *first = begin()
    started, before = started | ~fresh, select(fresh, first, state)
    running, *after = step(*before)
    return after, select(started, finish(*after), finish(*before)), ~(started & running)


def _across_lanes(
    lane: Lane, inputs: list[Any], state: list[Any], mapped: list[bool], axis: int
) -> Callable[[list[Array], list[Array], Array], Any]:
    """Map `_cycle` over the first or last axis, given the shapes of one lane."""
    cycle = partial(_cycle, lane)
    if axis == -1:
        shapes = (inputs, state, jax.ShapeDtypeStruct((), bool))
        return vmap_last(cycle, shapes, mapped + [True] * (len(state) + 1))
    # A method may draw too, from the key that the user gave it.
    return jax.vmap(partial(run_by_lane, cycle), ([0 if own else None for own in mapped], 0, 0))


def _is_matrix(leaf: jax.ShapeDtypeStruct) -> bool:
    """Tell weights from a few long columns of data, beside which the lanes have as much."""
    return sum(side >= _MATRIX_SIDE for side in leaf.shape) >= 2


def _shapes(variables: list[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]
