"""The compiled programs of `solve_batch`, each of which serves many counts of problems.

A program takes buffers of one size and a traced count, and solves that many rows in blocks. Rows
that pad a block are solved too, so a few problems need small blocks; the lanes drain at the end of
each block, so many need large ones. Hence a program holds a ladder of block sizes. That is cheap
where each is the call of one native kernel. Where each is seconds of XLA's work, a program holds
one size, and is reused for the counts that it suits.

Every choice follows from the calls made and none from a clock, so that all processes agree.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_lite.backends.observed import is_observed
from jaxopt_lite.backends.platform import chunk_rows
from jaxopt_lite.tracing.fingerprint import Traced
from jaxopt_lite.tracing.primitives import equations
from jaxopt_lite.tracing.pruning import without_dead_code

AXIS = "solve_batch"
_CACHED_SOLVES = 16
_RUNG = 8  # the ratio of one block size to the next
_LEAST_BLOCK = 16  # the float32 lanes of the widest vector, which cost no more than one
_SLACK = 1.5  # the rows solved for each row asked for, past which a smaller block is used
# A fit lowers to about 30 lines around native kernels, and to 3,000 as an XLA pool.
_SHORT_PROGRAM = 300
# A program of one block size is reused while it solves at most so many times the rows asked for,
_MOST_PADDING = 4
# and in at most so many chunks.
_MOST_CHUNKS = 64
# Up to so many rows, a `chunk_size` is that one size, whatever the count.
_ALWAYS_PADDED = 4096
# A default chunk's largest intermediate array may be so many times the limit on its data. Its
# results may be twice that limit, so that a fit's `fun` and other fields do not shorten it.
_WORKSPACE = 16


class Compiled(NamedTuple):
    """A jitted solve of chunks, and its block sizes on each device, from the largest."""

    run: Any
    blocks: tuple[int, ...]

    @property
    def capacity(self) -> int:
        """The rows in each device's buffers."""
        return self.blocks[0]

    def schedule(self, rows: int) -> tuple[int, int]:
        """Return the index of the largest block that pads so many rows little, and its trips."""
        trips = [math.ceil(rows / block) for block in self.blocks]
        fits = (k for k, block in enumerate(self.blocks) if trips[k] * block <= _SLACK * rows)
        rung = next(fits, len(self.blocks) - 1)
        return rung, trips[rung]


def trace_row(solve: Callable[..., Any], rows: Sequence[Any], mesh: Mesh) -> tuple[Any, Any]:
    """Return the closed jaxpr of one problem, as a device sees it, and the shapes of its output."""
    traces = []

    def trace(*shares: Array) -> None:
        traces.append(jax.make_jaxpr(solve, return_shape=True)(*(share[0] for share in shares)))

    jax.make_jaxpr(_on_each_device(trace, mesh, PartitionSpec(AXIS)))(*_buffers(rows, 1, mesh))
    return traces[0]


def program_for(closed: Any, rows: Sequence[Any], mesh: Mesh, share: int, given: int) -> Compiled:
    """Return a program for `share` problems on each device, compiled already if one suits.

    Args:
        closed: The jaxpr of one problem.
        rows: The shapes of its arguments.
        mesh: The devices.
        share: How many problems each device has in all.
        given: The user's size of a chunk on each device, or 0.
    """
    traced, on_cpu = Traced.of(closed), jax.default_backend() == "cpu"
    data = max(sum(map(_bytes, rows)), sum(map(_bytes, closed.out_avals)) // 2)
    work = _largest_intermediate(traced, mesh)
    if given:
        # A huge `chunk_size` means "all at once", and must not fill the memory with padding.
        affordable = chunk_rows(max(data, work), on_cpu=False)
        most = min(given, max(affordable, _fitted_size(share, given)))
    else:
        most = chunk_rows(max(data, work // _WORKSPACE), on_cpu)
    known = _programs(traced, mesh, most, bool(given))
    is_padded = 0 < given <= _ALWAYS_PADDED
    for program in known:
        if is_padded or len(program.blocks) > 1 or _suits(program.capacity, share, most):
            return program
    program = _build(traced, mesh, (most if is_padded else _fitted_size(share, most),))
    # Off a CPU, even unused rows take time to send. A verbose solve counts whole buffers.
    if on_cpu and most > _LEAST_BLOCK and not is_observed(closed.jaxpr):
        lowered = program.run.lower(closed.consts, 0, 0, _buffers(rows, program.capacity, mesh))
        if lowered.as_text().count("\n") <= _SHORT_PROGRAM:
            program = _build(traced, mesh, _ladder(most))
    known.append(program)
    known.sort(key=lambda program: (-len(program.blocks), -program.capacity))
    return program


@lru_cache(maxsize=_CACHED_SOLVES)
def _programs(traced: Traced, mesh: Mesh, most: int, is_given: bool) -> list[Compiled]:
    """Return the list of the programs built for a solve, the best for a long batch first."""
    return []


@lru_cache(maxsize=_CACHED_SOLVES)
def _largest_intermediate(traced: Traced, mesh: Mesh) -> int:
    """Return the most bytes that one more problem adds to the results of any operation."""
    shared: list[Any] = [v.aval for v in traced.jaxpr.constvars]
    consts = [
        jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in shared
    ]
    rows = [v.aval for v in traced.jaxpr.invars]

    def sizes(count: int) -> list[int]:
        run = _solver(traced, mesh, (count,))
        jaxpr = jax.make_jaxpr(run)(consts, 0, 0, _buffers(rows, count, mesh)).jaxpr
        on_device = list(equations(jaxpr))[1:]  # the first spans all devices
        return [sum(_bytes(v.aval) for v in eqn.outvars) for eqn in on_device]

    return max((more - fewer for fewer, more in zip(sizes(2), sizes(3), strict=False)), default=0)


def _bytes(shape: Any) -> int:
    return math.prod(shape.shape) * shape.dtype.itemsize if hasattr(shape, "dtype") else 0


def _ladder(most: int) -> tuple[int, ...]:
    blocks = [most]
    while blocks[-1] > _LEAST_BLOCK:
        blocks.append(max(math.ceil(blocks[-1] / _RUNG), _LEAST_BLOCK))
    return tuple(blocks)


def _fitted_size(share: int, most: int) -> int:
    """Return the size of equal chunks that hold `share` rows, rounded up to four bits."""
    size = math.ceil(share / math.ceil(share / most))
    step = 1 << max(size.bit_length() - 4, 0)
    return min(step * math.ceil(size / step), most)


def _suits(size: int, share: int, most: int) -> bool:
    is_large_enough = share <= _MOST_CHUNKS * size or 2 * size > most
    return is_large_enough and size <= _MOST_PADDING * max(share, _LEAST_BLOCK)


def _build(traced: Traced, mesh: Mesh, blocks: tuple[int, ...]) -> Compiled:
    # `jit` drops no work inside a loop, so there a fit would form a covariance that nobody reads.
    solver = _solver(without_dead_code(traced), mesh, blocks)
    # A process can read only its own devices, so among several each gets a copy of all results.
    results = NamedSharding(mesh, PartitionSpec(None if jax.process_count() > 1 else AXIS))
    return Compiled(jax.jit(solver, out_shardings=results), blocks)


def _solver(traced: Traced, mesh: Mesh, blocks: tuple[int, ...]) -> Callable[..., list[Array]]:
    """Return the function by which each device solves `trips` blocks of size `blocks[rung]`."""

    def solve_share(consts: list[Any], rung: Array, trips: Array, buffers: list[Array]) -> Any:
        solve = jax.vmap(partial(traced, consts))
        if len(blocks) == 1:
            return solve(*buffers)
        looped = [partial(_in_blocks, solve, block, trips) for block in blocks[1:]]
        return lax.switch(rung, [solve, *looped], *buffers)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return _on_each_device(solve_share, mesh, (whole, whole, whole, split))


def _in_blocks(solve: Callable[..., Any], block: int, trips: Array, *buffers: Array) -> list[Array]:
    """Solve the first `trips` blocks of the buffers. One that would overhang starts earlier."""

    def rows(start: Any) -> list[Array]:
        return [lax.dynamic_slice_in_dim(buffer, start, block) for buffer in buffers]

    def step(trip: Array, results: list[Array]) -> list[Array]:
        pairs = zip(results, solve(*rows(trip * block)), strict=True)
        return [lax.dynamic_update_slice_in_dim(old, new, trip * block, 0) for old, new in pairs]

    blank = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in jax.eval_shape(solve, *buffers)]
    return lax.fori_loop(0, trips, step, blank)


def _on_each_device(function: Callable[..., Any], mesh: Mesh, in_specs: Any) -> Callable[..., Any]:
    # Unchecked, since the devices exchange nothing and the check would refuse plain `lax` loops.
    return jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=PartitionSpec(AXIS), check_vma=False
    )


def _buffers(rows: Sequence[Any], capacity: int, mesh: Mesh) -> list[jax.ShapeDtypeStruct]:
    sharding = NamedSharding(mesh, PartitionSpec(AXIS))
    return [
        jax.ShapeDtypeStruct((mesh.size * capacity, *row.shape), row.dtype, sharding=sharding)
        for row in rows
    ]
