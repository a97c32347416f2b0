"""What `vmap` does to a solve: a pool of lanes.

A batched `while_loop` steps every problem until the slowest ends, over arrays far larger than
the cache. The pool keeps a cache-sized number in flight instead: when one ends, its outcome is
written out and its lane takes the next. Time then follows the total number of steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxopt_lite.core.control import while_loop
from jaxopt_lite.core.lanes_last import vmap_last
from jaxopt_lite.core.loop import Loop, Outcome, Run, Task
from jaxopt_lite.core.manual_axes import varying


class PoolLimits(NamedTuple):
    """How large a pool suits a platform."""

    memory: int  # bytes that the lanes may work on
    lanes: int


# A CPU wants the lanes in its cache, and enough of them to hide the cost of starting a kernel.
# An accelerator wants enough to fill its threads; those figures are reasoned, not measured.
_CPU = PoolLimits(memory=2**20, lanes=64)
_ACCELERATOR = PoolLimits(memory=2**30, lanes=2**16)


class Batch(NamedTuple):
    """The enclosing `vmap`s, outermost first. Nested ones share one pool.

    Attributes:
        shape: The size of each `vmap`.
        axes: For each leaf of the task, whether each `vmap` maps it. Shared data are not copied.
    """

    shape: tuple[int, ...]
    axes: tuple[tuple[bool, ...], ...]

    def within(self, size: int, mapped: list[bool]) -> "Batch":
        """Add an outer `vmap`."""
        axes = tuple((new, *old) for new, old in zip(mapped, self.axes, strict=True))
        return Batch((size, *self.shape), axes)

    def take(self, task: Task, index: Array, axis: int) -> Task:
        """Return problems by their positions in the flattened batch, stacked along `axis`."""
        leaves, treedef = jax.tree.flatten(task)
        position = [index] if len(self.shape) == 1 else jnp.unravel_index(index, self.shape)

        def pick(leaf: Array, axes: tuple[bool, ...]) -> Array:
            where = tuple(i for i, mapped in zip(position, axes, strict=True) if mapped)
            if not where:
                return leaf
            rows = leaf.at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return jnp.moveaxis(rows, 0, axis)

        return treedef.unflatten(map(pick, leaves, self.axes))


class _Pool(NamedTuple):
    runs: Run
    holds: Array  # the problem of each lane; past the end once there is none left for it
    fresh: Array
    loaded: Array  # how many problems have been handed out
    outcomes: Outcome


def run_pooled(loop: Loop, task: Task) -> Outcome:
    """Solve one problem, in a way that `vmap` turns into a pool."""
    single = Batch((), ((),) * len(jax.tree.leaves(task)))
    return _batchable(
        lambda batch, t: _drain(loop, batch, t) if batch.shape else loop.run(t), single
    )(task)


def _batchable(solve: Callable[[Batch, Task], Any], batch: Batch) -> Callable[[Task], Any]:
    """Return `solve` for `batch`, with the rule that a further `vmap` only extends the batch."""
    function = custom_vmap(lambda task: solve(batch, task))

    @function.def_vmap
    def extend(size: int, mapped: Any, task: Task) -> tuple[Any, Any]:
        output = _batchable(solve, batch.within(size, jax.tree.leaves(mapped)))(task)
        return output, jax.tree.map(lambda _: True, output)

    return function


def _drain(loop: Loop, batch: Batch, tasks: Task) -> Outcome:
    """Solve a whole batch."""
    total = math.prod(batch.shape)
    leaves, treedef = jax.tree.flatten(tasks)
    task = treedef.unflatten(
        jax.ShapeDtypeStruct(leaf.shape[sum(axes) :], leaf.dtype)
        for leaf, axes in zip(leaves, batch.axes, strict=True)
    )
    run = jax.eval_shape(lambda t: loop.begin(varying(t)), task)
    outcome = jax.eval_shape(lambda t, r: loop.outcome(*varying((t, r))), task, run)
    if total == 0:
        return varying(_zeros(outcome, batch.shape))
    own = [leaf for leaf, axes in zip(jax.tree.leaves(task), batch.axes, strict=True) if any(axes)]
    lanes = min(total, _pool_size(task.problem, (run, own)))

    axis = -1 if task.problem.is_small else 0
    cycle = _across_lanes(loop, task, run, [any(axes) for axes in batch.axes], axis)

    def turn(pool: _Pool) -> _Pool:
        # An idle lane repeats the last problem, so the function still sees only valid points.
        current = batch.take(tasks, jnp.minimum(pool.holds, total - 1), axis)
        runs, outcome, done = cycle(current, pool.runs, pool.fresh)
        outcome = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), outcome)
        target = jnp.where(done, pool.holds, total)
        outcomes = jax.tree.map(
            lambda rows, new: rows.at[target].set(new, mode="drop", wrap_negative_indices=False),
            pool.outcomes,
            outcome,
        )
        handed = jnp.minimum(pool.loaded + jnp.cumsum(done, dtype=jnp.int32), total + 1)
        return _Pool(runs, jnp.where(done, handed - 1, pool.holds), done, handed[-1], outcomes)

    pool = _Pool(
        runs=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, axis), _zeros(run, (lanes,))),
        holds=jnp.arange(lanes, dtype=jnp.int32),
        fresh=jnp.ones(lanes, bool),
        loaded=jnp.asarray(lanes, jnp.int32),
        outcomes=_zeros(outcome, (total,)),
    )
    pool = while_loop(lambda pool: pool.holds.min() < total, turn, pool)
    return jax.tree.map(lambda rows: rows.reshape(batch.shape + rows.shape[1:]), pool.outcomes)


def _across_lanes(
    loop: Loop, task: Task, run: Run, mapped: list[bool], axis: int
) -> Callable[[Task, Run, Array], Any]:
    """Map `loop.cycle` over the first or last axis, given the shapes of one lane."""
    if axis == -1:
        shapes = (task, run, jax.ShapeDtypeStruct((), bool))
        return vmap_last(loop.cycle, shapes, mapped + [True] * len(jax.tree.leaves(shapes[1:])))
    treedef = jax.tree.structure(task)
    flat = jax.vmap(
        lambda leaves, *rest: loop.cycle(treedef.unflatten(leaves), *rest),
        in_axes=([0 if own else None for own in mapped], 0, 0),
    )
    return lambda task, *rest: flat(jax.tree.leaves(task), *rest)


def _pool_size(problem: Any, carried: Any) -> int:
    """Return the number of lanes for problems that each hold `carried`."""
    limits = _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
    numbers = problem.workspace + sum(leaf.size for leaf in jax.tree.leaves(carried))
    fitting = max(1, limits.memory // (max(1, numbers) * problem.dtype.itemsize))
    return min(limits.lanes, 1 << (fitting.bit_length() - 1))


def _zeros(shapes: Any, leading: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros(leading + leaf.shape, leaf.dtype), shapes)
