"""How many problems to work on at once, by the kind of device.

The figures for a CPU are measured. Those for an accelerator are reasoned from its thread count.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from jaxopt_lite.core.control import while_loop
from jaxopt_lite.core.staging import staged, unmerged

T = TypeVar("T")


class Limits(NamedTuple):
    """The bytes that the lanes may work on, and the most lanes."""

    memory: int
    lanes: int


# A CPU wants the lanes in its cache, and enough of them to hide the cost of starting a kernel.
_CPU = Limits(memory=2**20, lanes=64)
_CPU_SMALL = Limits(memory=2**19, lanes=144)
_CACHE_LINE = 64
# An accelerator wants enough of them to fill its threads.
_ACCELERATOR = Limits(memory=2**30, lanes=2**16)
# A chunk fills the pool many times over, so that the lanes idle at its end count for little.
_CPU_CHUNK = Limits(memory=2**23, lanes=2**15)
_ACCELERATOR_CHUNK = Limits(memory=2**28, lanes=2**20)


def lane_count(numbers: int, dtype: Any, small: bool) -> int:
    """Return how many lanes to run, if each works on so many numbers."""
    limits = (_CPU_SMALL if small else _CPU) if _on_cpu() else _ACCELERATOR
    fitting = min(limits.lanes, max(1, limits.memory // (max(1, numbers) * dtype.itemsize)))
    if limits is not _CPU_SMALL:
        return 1 << (fitting.bit_length() - 1)
    # Rows of an odd number of cache lines do not all compete for the same few sets of the cache.
    line = _CACHE_LINE // dtype.itemsize
    return line * ((max(4, fitting // line) - 1) | 1)


def chunk_rows(row_bytes: int) -> int:
    """Return how many problems, each of so much data, to send to one device at a time."""
    limits = _CPU_CHUNK if _on_cpu() else _ACCELERATOR_CHUNK
    return min(limits.lanes, max(1, limits.memory // max(1, row_bytes)))


def tuned_loop(condition: Callable[[T], Array], body: Callable[[T], T], init: T) -> T:
    """Run a `while_loop` over small problems, arranged for the device."""
    if not _on_cpu():
        return while_loop(condition, body, init)
    return while_loop(lambda carry: unmerged(condition(carry)), staged(body), init)


def quick_compilation() -> dict[str, Any]:
    """Return XLA's options for one small solve, whose compilation outweighs many runs."""
    has_older_generator = _on_cpu() and jax.__version__.startswith("0.10.")
    return {"xla_cpu_use_fusion_emitters": False} if has_older_generator else {}


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"
