"""What `vmap` does to a solve: a pool of lanes.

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

from jaxopt_lite.core.batching import Batch, rows_at, with_batch_rule, zeros
from jaxopt_lite.core.control import while_loop
from jaxopt_lite.core.draws import run_by_lane
from jaxopt_lite.core.lanes_last import vmap_last
from jaxopt_lite.core.ledger import Ledger
from jaxopt_lite.core.loop import Loop, Outcome, Run, Task
from jaxopt_lite.core.manual_axes import varying
from jaxopt_lite.core.platform import lane_count, tuned_loop
from jaxopt_lite.core.program import programs_in


class _Pool(NamedTuple):
    data: list[Array | None]  # the leaves in which the lanes' tasks differ
    runs: Run
    holds: Array  # the problem of each lane; past the end once there is none left for it
    fresh: Array
    ledger: Ledger


def run_pooled(loop: Loop, task: Task) -> Outcome:
    """Solve one problem, in a way that `vmap` turns into a pool. Nested `vmap`s share one."""
    return with_batch_rule(loop.run, partial(_drain, loop))(task)


def _drain(loop: Loop, batch: Batch) -> Outcome:
    """Solve a whole batch."""
    total, task = batch.size, batch.single
    loop.check_history_size(task, total)
    problem = task.problem
    small = problem.is_small and all(program.code.is_plain for program in programs_in(problem))
    run = jax.eval_shape(lambda t: loop.begin(varying(t)), task)
    outcome = jax.eval_shape(lambda t, r: loop.outcome(*varying((t, r))), task, run)
    own = [a if m else None for a, m in zip(jax.tree.leaves(task), batch.mapped, strict=True)]
    numbers = problem.workspace + sum(leaf.size for leaf in jax.tree.leaves((run, own)))
    lanes = min(total, lane_count(numbers, problem.dtype, small))
    axis = -1 if small else 0
    cycle = _across_lanes(loop, task, run, batch.mapped, axis)

    def refill(pool: _Pool) -> list[Array | None]:
        # The problems handed out last lie side by side. An idle lane repeats the very last, so
        # the function still sees only valid points.
        first = jnp.minimum(pool.ledger.written, total - lanes)
        index = jnp.clip(pool.holds - first, 0, lanes - 1)

        def replace(held: Array, rows: Array) -> Array:
            fresh = lax.broadcast_in_dim(pool.fresh, held.shape, [axis % held.ndim])
            return lax.select(fresh, jnp.moveaxis(rows_at(rows, index), 0, axis), held)

        return jax.tree.map(replace, pool.data, batch.window(first, lanes))

    def turn(pool: _Pool) -> _Pool:
        data = refill(pool)
        runs, outcomes, ended = cycle(batch.with_shared(data), pool.runs, pool.fresh)
        done = ended & (pool.holds < total)
        rank = jnp.cumsum(done, dtype=jnp.int32) - 1
        ledger = pool.ledger.append((pool.holds, outcomes), done, rank, axis)
        holds = jnp.where(done, lanes + pool.ledger.written + rank, pool.holds)
        return _Pool(data, runs, holds, ended, ledger)

    entry = (jax.ShapeDtypeStruct((), jnp.int32), outcome)
    pool = _Pool(
        data=zeros(own, lanes, axis),
        runs=zeros(run, lanes, axis),
        holds=jnp.arange(lanes, dtype=jnp.int32),
        fresh=jnp.ones(lanes, bool),
        ledger=Ledger.blank(entry, total + lanes),
    )
    repeat = tuned_loop if small else while_loop
    ledger = repeat(lambda pool: pool.ledger.written < total, turn, pool).ledger
    position = jnp.arange(total, dtype=jnp.int32)
    order = position.at[ledger.read(entry, position)[0]].set(position, unique_indices=True)
    return ledger.read(entry, order)[1]


def _across_lanes(
    loop: Loop, task: Task, run: Run, mapped: list[bool], axis: int
) -> Callable[[Task, Run, Array], Any]:
    """Map `loop.cycle` over the first or last axis, given the shapes of one lane."""
    if axis == -1:
        shapes = (task, run, jax.ShapeDtypeStruct((), bool))
        return vmap_last(loop.cycle, shapes, mapped + [True] * len(jax.tree.leaves(shapes[1:])))
    treedef = jax.tree.structure(task)
    flat = jax.vmap(  # a method may draw too, from the key that the user gave it
        lambda leaves, *rest: run_by_lane(loop.cycle, treedef.unflatten(leaves), *rest),
        in_axes=([0 if own else None for own in mapped], 0, 0),
    )
    return lambda task, *rest: flat(jax.tree.leaves(task), *rest)
