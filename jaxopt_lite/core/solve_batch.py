"""`solve_batch`: a batch of any length, in chunks, over all devices."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxopt_lite.backends.platform import chunk_rows
from jaxopt_lite.interface.inputs import (
    as_array,
    is_number_list,
    is_traced,
    require_callable,
    require_representable,
    warn_if_unresolved,
)
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.tracing.context import is_staging
from jaxopt_lite.tracing.fingerprint import Traced

_AXIS = "solve_batch"
_CACHED_BATCHES = 16
_NOT_TRACEABLE = (
    "`solve_batch` runs on the host, so it cannot be jitted, mapped or differentiated. There use "
    "`jax.vmap(solve)`; for each problem's derivative, put `jax.grad` inside `solve`."
)


def solve_batch(
    solve: Callable[..., Any], *batched: Any, chunk_size: int | None = None, progress: bool = False
) -> Any:
    """Map `solve` over the leading axis of arrays too large for one device, or for memory.

    Every chunk has one size, so `solve` compiles once, and each is split over `jax.devices()`.
    After `jax.distributed.initialize`, every process makes the same call, reads only its own
    share of the arrays, and gets all the results.

    Args:
        solve: Takes one row of each of `batched`, and returns a result or any pytree of arrays.
            Return only the fields that you need: a fit's `fun` is as large as its data.
        *batched: NumPy or JAX arrays, memory maps or HDF5 datasets, or pytrees of them.
        chunk_size: The number of problems at a time, on all devices together. The default comes
            from the size of a row.
        progress: Whether to show a bar, which needs tqdm.

    Returns:
        What `solve` returns, with each leaf stacked in a NumPy array.

    Examples:
        >>> import numpy as np, jaxopt_lite as jl
        >>> square_root = lambda a: jl.root(lambda x: x**2 - a, 1.0)
        >>> roots = jl.solve_batch(square_root, np.arange(1.0, 1001.0), chunk_size=300)
        >>> print(roots.message, f"{roots.x[-1]:.3f}")
        1,000 CONVERGED 31.623
    """
    require_callable("solve", solve)
    columns, treedef, count = _columns(batched)
    mesh = Mesh(np.array(jax.devices()), (_AXIS,))
    size = _chunk_size(chunk_size, columns, count, mesh.size)
    run, shapes = _chunk_solver(lambda *row: solve(*treedef.unflatten(row)), columns, size, mesh)
    stacked = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in jax.tree.leaves(shapes)]

    def launch(start: int) -> list[jax.Array]:
        return run([column.chunk(start, size, mesh) for column in columns])

    with _bar(progress, count) as advance:
        running = launch(0) if count else []
        for start in range(0, count, size):
            # The devices work on the next chunk while this one is copied out.
            results, running = running, launch(start + size) if start + size < count else []
            for rows, result in zip(stacked, results, strict=True):
                rows[start : start + size] = np.asarray(result)[: count - start]
            advance(min(size, count - start))
    return jax.tree.structure(shapes).unflatten(stacked)


class _Column:
    """One leaf of `batched`, which is read a slice at a time. Random keys travel as their bits."""

    def __init__(self, leaf: Any) -> None:
        self.restore: Callable[[Any], Any] = lambda rows: rows
        if isinstance(leaf, jax.Array):
            if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                self.restore = partial(jax.random.wrap_key_data, impl=jax.random.key_impl(leaf))
                leaf = jax.random.key_data(leaf)
        elif hasattr(leaf, "to_numpy") or not hasattr(leaf, "dtype"):
            leaf = as_array("batched", leaf)
        if not leaf.shape:
            raise ValueError(
                "`batched` holds a scalar, which has no axis to map: let `solve` close over what "
                "all problems share."
            )
        self.source, self.shape = leaf, tuple(leaf.shape)
        first = as_array("batched", leaf[:1])
        if first.dtype.kind == "f":
            warn_if_unresolved("batched", first)
        self.dtype = jax.dtypes.canonicalize_dtype(first.dtype)

    def chunk(self, start: int, size: int, mesh: Mesh) -> jax.Array:
        """Put rows on the devices. Past the end, the last row is repeated."""

        def read(index: Any) -> np.ndarray:
            first, stop, _ = index[0].indices(size)
            rows = self.source[min(start + first, self.shape[0] - 1) : start + stop]
            rows = as_array("batched", rows)
            require_representable("batched", rows)
            rows = rows.astype(self.dtype, copy=False)
            missing = stop - first - len(rows)
            return np.concatenate([rows, rows[-1:].repeat(missing, 0)]) if missing else rows

        sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
        return jax.make_array_from_callback((size, *self.shape[1:]), sharding, read)


def _columns(batched: tuple[Any, ...]) -> tuple[list[_Column], Any, int]:
    """Check the arrays, and return them with their structure and their length."""
    leaves, treedef = jax.tree.flatten(
        batched, is_leaf=lambda node: node is not batched and is_number_list(node)
    )
    if is_traced(leaves) or is_staging():
        raise TypeError(_NOT_TRACEABLE)
    if any(type(part) is list and part and getattr(part[0], "ndim", 0) for part in batched):
        raise TypeError(
            "`batched` holds a list of arrays. If each is a problem, join them with `np.stack`; if "
            "each has a row for every problem, pass them as a tuple."
        )
    if not leaves:
        raise ValueError("`batched` is empty: pass the arrays to map, as `solve_batch(solve, ys)`.")
    columns = list(map(_Column, leaves))
    lengths = list(dict.fromkeys(column.shape[0] for column in columns))
    if len(lengths) > 1:
        raise ValueError(
            f"The arrays in `batched` must have one length, a row for each problem, not "
            f"{lengths}: let `solve` close over what all problems share."
        )
    return columns, treedef, lengths[0]


def _chunk_size(given: Any, columns: list[_Column], count: int, devices: int) -> int:
    """Return the number of rows in every chunk, which the devices divide."""
    if given is not None:
        require_count("chunk_size", given)
        return devices * math.ceil(min(int(given), max(count, 1)) / devices)
    row = sum(math.prod(column.shape[1:]) * column.dtype.itemsize for column in columns)
    most = chunk_rows(row, on_cpu=jax.default_backend() == "cpu")
    chunks = math.ceil(max(count, 1) / (devices * most))
    share = math.ceil(max(count, 1) / (chunks * devices))
    # Rounding up to four bits pads little, and lets batches of similar length share a program.
    step = 1 << max(share.bit_length() - 4, 0)
    return devices * step * math.ceil(share / step)


def _chunk_solver(
    solve: Callable[..., Any], columns: list[_Column], size: int, mesh: Mesh
) -> tuple[Callable[[list[jax.Array]], list[jax.Array]], Any]:
    """Return the function that solves a chunk, and the shapes of its results."""

    def share(*chunks: jax.Array) -> Any:
        return jax.vmap(solve)(*(c.restore(rows) for c, rows in zip(columns, chunks, strict=True)))

    split = PartitionSpec(_AXIS)
    # Unchecked, since the devices exchange nothing and the check would refuse plain `lax` loops.
    spread = jax.shard_map(share, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    closed, shapes = jax.make_jaxpr(spread, return_shape=True)(
        *(
            jax.ShapeDtypeStruct((size, *c.shape[1:]), c.dtype, sharding=NamedSharding(mesh, split))
            for c in columns
        )
    )
    if is_traced(closed.consts):
        raise TypeError(_NOT_TRACEABLE)
    compiled = _compiled(Traced.of(closed), mesh)
    return partial(compiled, closed.consts), shapes


@lru_cache(maxsize=_CACHED_BATCHES)
def _compiled(traced: Traced, mesh: Mesh) -> Callable[..., list[jax.Array]]:
    # A process can read only its own devices, so among several each gets a copy of all results.
    spec = PartitionSpec() if jax.process_count() > 1 else PartitionSpec(_AXIS)
    return jax.jit(
        lambda consts, chunks: traced(consts, *chunks),
        out_shardings=NamedSharding(mesh, spec),
    )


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
