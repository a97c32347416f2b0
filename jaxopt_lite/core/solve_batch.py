"""`solve_batch`: a batch of any shape, in chunks, over all devices."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_lite.backends.observed import is_observed
from jaxopt_lite.core.chunks import AXIS, Compiled, program_for, trace_row
from jaxopt_lite.core.stacks import Positions, Stack, as_index, skipped_values
from jaxopt_lite.core.verbose import CHUNK_TALLY
from jaxopt_lite.interface.inputs import as_array, is_number_list, is_traced, require_callable
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.tracing.context import is_staging

_NOT_TRACEABLE = (
    "`solve_batch` runs on the host, so it cannot be jitted, mapped or differentiated. There use "
    "`jax.vmap(solve)`; for each problem's derivative, put `jax.grad` inside `solve`."
)


def solve_batch(
    solve: Callable[..., Any],
    *batched: Any,
    chunk_size: int | None = None,
    progress: bool = False,
    batch_ndim: int = 1,
    where: Any = None,
) -> Any:
    """Map `solve` over the leading axes of arrays too large for one device, or for memory.

    The arrays are read in chunks, and each is split over `jax.devices()`. Another count of
    problems reuses the compiled program. After `jax.distributed.initialize`, every process makes
    the same call, reads only its own share of the arrays, and gets all the results.

    Args:
        solve: Takes one row of each of `batched`, and returns a result or any pytree of arrays.
            Return only the fields that you need: a fit's `fun` is as large as its data.
        *batched: NumPy or JAX arrays, memory maps or HDF5 datasets, or pytrees of them.
        chunk_size: The most problems at a time, on all devices together. The default comes from
            the size of a row.
        progress: Whether to show a bar, which needs tqdm.
        batch_ndim: The number of leading axes to map: 2 for an image of curves.
        where: Booleans shaped like those axes, true for the problems to solve. The others have
            NaN, `False` and the status `SKIPPED`. Their other integers are 0 in a result, and -1
            outside one, where 0 could be taken for `CONVERGED`.

    Returns:
        What `solve` returns, with each leaf stacked in a NumPy array that has the batch axes.

    Examples:
        >>> import numpy as np, jaxopt_lite as jl
        >>> square_root = lambda a: jl.root(lambda x: x**2 - a, 1.0)
        >>> roots = jl.solve_batch(square_root, np.arange(1.0, 1001.0), chunk_size=300)
        >>> print(roots.message, f"{roots.x[-1]:.3f}")
        1,000 CONVERGED 31.623
        >>> image = np.array([[4.0, -1.0], [9.0, 16.0]])
        >>> jl.solve_batch(square_root, image, batch_ndim=2, where=image > 0).message
        '3 CONVERGED, 1 SKIPPED'
    """
    require_callable("solve", solve)
    require_count("batch_ndim", batch_ndim)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
    if is_traced(batched, where) or is_staging():
        raise TypeError(_NOT_TRACEABLE)
    stacks, treedef, batch = _stacks(batched, batch_ndim)
    total = math.prod(batch)
    positions = range(total) if where is None else _chosen(where, batch)
    mesh, rows = Mesh(np.array(jax.devices()), (AXIS,)), [stack.row for stack in stacks]

    def solve_row(*row: jax.Array) -> Any:
        pairs = zip(stacks, row, strict=True)
        return solve(*treedef.unflatten([stack.restore(leaf) for stack, leaf in pairs]))

    closed, shapes = trace_row(solve_row, rows, mesh)
    if is_traced(closed.consts):
        raise TypeError(_NOT_TRACEABLE)
    stacked = [np.empty((total, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(shapes)]
    if len(positions) < total:
        for leaf, value in zip(stacked, skipped_values(shapes), strict=True):
            leaf[...] = value

    with _bar(progress, len(positions)) as advance:
        if len(positions):
            given = math.ceil(int(chunk_size or 0) / mesh.size)
            program = program_for(closed, rows, mesh, math.ceil(len(positions) / mesh.size), given)
            chunks = _chunks(positions, program, mesh, is_even=chunk_size is None)
            run = _counted if is_observed(closed.jaxpr) else _overlapped
            with closing(run(chunks, stacks, closed.consts)) as solved:
                for chunk, results in solved:
                    chunk.store(results, stacked)
                    advance(len(chunk.positions))
    leaves = [leaf.reshape(batch + leaf.shape[1:]) for leaf in stacked]
    return jax.tree.structure(shapes).unflatten(leaves)


class _Chunk(NamedTuple):
    """The problems of one call of a program: each device in turn has the next `share` of them."""

    positions: Positions
    share: int
    program: Compiled
    mesh: Mesh

    def launch(self, stacks: list[Stack], consts: list[Any]) -> list[jax.Array]:
        rung, trips = self.program.schedule(self.share)
        solved = trips * self.program.blocks[rung]
        return self.program.run(consts, rung, trips, [self._put(s, solved) for s in stacks])

    def store(self, results: list[jax.Array], stacked: list[np.ndarray]) -> None:
        for leaf, result in zip(stacked, results, strict=True):
            for device, rows in enumerate(np.split(np.asarray(result), self.mesh.size)):
                own = self._of(device)
                leaf[as_index(own)] = rows[: len(own)]

    def rows(self) -> list[int]:
        return [len(self._of(device)) for device in range(self.mesh.size)]

    def _of(self, device: int) -> Positions:
        return self.positions[device * self.share : (device + 1) * self.share]

    def _put(self, stack: Stack, solved: int) -> jax.Array:
        """Put rows on the devices, padded to the number that each will solve."""
        capacity = self.program.capacity

        def read(index: Any) -> np.ndarray:
            own = self._of((index[0].start or 0) // capacity)
            rows = stack.read(own if len(own) else self.positions[-1:], capacity)
            if len(rows) == capacity:
                return rows
            buffer = np.zeros((capacity, *rows.shape[1:]), rows.dtype)
            buffer[: len(rows)] = rows
            # Copies of all rows in turn cost the mean of a solve. One row might be the slowest.
            padding = buffer[len(rows) : solved]
            padding[...] = rows[np.arange(len(padding)) % len(rows)]
            return buffer

        shape = (self.mesh.size * capacity, *stack.row.shape)
        sharding = NamedSharding(self.mesh, PartitionSpec(AXIS))
        return jax.make_array_from_callback(shape, sharding, read)


_Solved = Generator[tuple[_Chunk, list[jax.Array]], None, None]


def _overlapped(chunks: list[_Chunk], stacks: list[Stack], consts: list[Any]) -> _Solved:
    """Yield each chunk with its results. The devices work on the next while it is copied out."""
    running = chunks[0].launch(stacks, consts)
    for chunk, following in zip(chunks, [*chunks[1:], None], strict=True):
        results, running = running, following.launch(stacks, consts) if following else []
        yield chunk, results


def _counted(chunks: list[_Chunk], stacks: list[Stack], consts: list[Any]) -> _Solved:
    """Yield them one at a time, so that what a verbose solve reports is of a known chunk."""
    with CHUNK_TALLY.counting(sum(len(chunk.positions) for chunk in chunks)):
        for chunk in chunks:
            CHUNK_TALLY.start_chunk(chunk.rows())
            results = jax.block_until_ready(chunk.launch(stacks, consts))
            jax.effects_barrier()
            yield chunk, results


def _chunks(positions: Positions, program: Compiled, mesh: Mesh, is_even: bool) -> list[_Chunk]:
    """Cut a batch up. With `is_even` a short last chunk too is split evenly over the devices."""
    size = mesh.size * program.capacity
    parts = [positions[start : start + size] for start in range(0, len(positions), size)]
    if is_even or len(parts) == 1:
        return [_Chunk(part, math.ceil(len(part) / mesh.size), program, mesh) for part in parts]
    return [_Chunk(part, min(len(part), program.capacity), program, mesh) for part in parts]


def _stacks(batched: tuple[Any, ...], batch_ndim: int) -> tuple[list[Stack], Any, tuple[int, ...]]:
    """Check the arrays, and return them with their structure and the shape of the batch."""
    leaves, treedef = jax.tree.flatten(
        batched, is_leaf=lambda node: node is not batched and is_number_list(node)
    )
    if any(type(part) is list and part and getattr(part[0], "ndim", 0) for part in batched):
        raise TypeError(
            "`batched` holds a list of arrays. If each is a problem, join them with `np.stack`; if "
            "each has a row for every problem, pass them as a tuple."
        )
    if not leaves:
        raise ValueError("`batched` is empty: pass the arrays to map, as `solve_batch(solve, ys)`.")
    stacks = [Stack(leaf, batch_ndim) for leaf in leaves]
    shapes = list(dict.fromkeys(stack.batch for stack in stacks))
    if len(shapes) > 1 and batch_ndim == 1:
        raise ValueError(
            f"The arrays in `batched` must have one length, a row for each problem, not "
            f"{[length for (length,) in shapes]}: let `solve` close over what all problems share."
        )
    if len(shapes) > 1:
        raise ValueError(
            f"The arrays in `batched` must agree in their first {batch_ndim} axes, not be "
            f"{shapes}: put those axes first with `np.moveaxis`, and let `solve` close over what "
            "all problems share."
        )
    return stacks, treedef, shapes[0]


def _chosen(where: Any, batch: tuple[int, ...]) -> Positions:
    """Check a mask, and return the positions at which it is true."""
    mask = as_array("where", where.filled(False) if np.ma.isMaskedArray(where) else where)
    if mask.dtype != bool and mask.size:
        raise TypeError(
            f"`where` must hold booleans, not {mask.dtype}: compare it, as in `where=mask > 0`."
        )
    if mask.shape != batch:
        raise ValueError(
            f"`where` must have the shape {batch} of the batch, not {mask.shape}: give one boolean "
            f"for each problem. The batch is the first `batch_ndim={len(batch)}` axes of "
            "`batched`; `np.moveaxis` puts others first."
        )
    return range(mask.size) if mask.all() else np.flatnonzero(mask)


@contextmanager
def _bar(shown: bool, total: int) -> Iterator[Callable[[int], Any]]:
    """Yield the function that reports so many more problems solved."""
    if not shown:
        yield lambda _: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm: `pip install tqdm`.") from error
    with tqdm(total=total, unit=" solves", unit_scale=True, disable=jax.process_index() > 0) as bar:
        yield bar.update
