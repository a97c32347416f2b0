"""What `verbose=True` prints: a table for one problem, and counts for a batch."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxopt_lite.core.chunks import AXIS
from jaxopt_lite.interface.status import MESSAGES, Status
from jaxopt_lite.tracing.manual_axes import manual_axes

_QUIET_SECONDS = 1.0  # between two counts
_HEADER = f"{'iteration':>9}  {'value':>14}  {'optimality':>10}  {'evaluations':>11}"


class Reading(NamedTuple):
    """What is shown of a run: a row of its history, and its outcome if it ended now."""

    value: Array
    optimality: Array
    nit: Array
    nfev: Array
    status: Array
    final_optimality: Array


@dataclass(frozen=True)
class Printer:
    """The `Observer` of a verbose solve. Its methods are traced, and call the host."""

    method: str
    variables: int
    dtype: Any
    outputs: ClassVar[int] = len(Reading._fields)

    def tracing(self) -> None:
        """Say that the solve is being traced."""
        _print(f"{self.method}: tracing for {self._size()}")

    def compiling(self, shape: tuple[int, ...]) -> None:
        """Say that the solve is about to be compiled."""
        batch = f", in a batch of {' x '.join(map(str, shape))}" if shape else ""
        _print(f"{self.method}: compiling for {self._size()}{batch}")

    def stepped(
        self, is_first: Array, is_last: Array, before: Sequence[Array], after: Sequence[Array]
    ) -> None:
        """Print a row if a step has completed an iteration, and the status after the last."""
        now, devices = Reading(*after), _devices()
        has_row = is_first | (now.nit != Reading(*before).nit)

        def say(device: Array, wanted: Sequence[Array], now: Reading) -> None:
            lines = _HEADER, _row(now), f"{self.method}: {_conclusion(now)}"
            for line in compress(lines, wanted):
                _print(_label(devices, device) + line)

        call = partial(jax.debug.callback, say, _device(), (is_first, has_row, is_last), now)
        lax.cond(has_row | is_last, call, lambda: None)

    def counted(self, turns: Array, finished: Array, total: int) -> None:
        """Print how much of a batch has finished, unless that was printed a moment ago."""
        if AXIS in manual_axes():
            jax.debug.callback(partial(CHUNK_TALLY.count, self.method, total), _device(), finished)
            return
        devices, clocks = _devices(), dict[int, _Clock]()

        def count(device: Array, turns: Array, finished: Array) -> None:
            if int(turns) == 0:
                clocks[int(device)] = _Clock()
            label = _label(devices, device) + self.method
            clocks.setdefault(int(device), _Clock()).show(label, int(finished), total)

        jax.debug.callback(count, _device(), turns, finished)

    def ended(self, reading: Sequence[Array]) -> None:
        """Print the status, or for a batch the count of each."""
        last, devices = Reading(*reading), _devices()

        def say(describe: Callable[[Any], str], device: Array, shown: Any) -> None:
            _print(f"{_label(devices, device)}{self.method}: {describe(shown)}")

        if not last.status.ndim:
            jax.debug.callback(partial(say, _conclusion), _device(), last)
        elif AXIS in manual_axes():
            jax.debug.callback(partial(CHUNK_TALLY.add, self.method), _device(), last.status)
        else:  # counted on the devices, or they would have to gather a sharded batch
            jax.debug.callback(partial(say, _summary), _device(), _counts(last.status))

    def _size(self) -> str:
        return _plural(self.variables, f"{self.dtype} variable")


@dataclass
class _Clock:
    started: float = field(default_factory=time.monotonic)
    shown: float = 0.0

    def show(self, label: str, finished: int, total: int) -> None:
        elapsed = time.monotonic() - self.started
        if elapsed - self.shown >= _QUIET_SECONDS:
            self.shown = elapsed
            _print(f"{label}: {finished:,} of {total:,} finished after {elapsed:.0f} s")


class ChunkTally:
    """The counts of one `solve_batch`, over its chunks and devices and without their padding."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._reset(0)

    def _reset(self, total: int) -> None:
        self._total, self._before, self._clock = total, 0, _Clock()
        self._rows: list[int] = []
        self._finished: list[int] = []
        self._statuses: list[tuple[str, list[int]]] = []

    def start_chunk(self, rows: list[int]) -> None:
        """Begin a chunk in which each device has so many `rows` that are no padding."""
        self._before += sum(self._rows)
        self._rows, self._finished = rows, [0] * len(rows)

    def count(self, method: str, total: int, device: Array, finished: Array) -> None:
        """Note that a device has `finished` so many of the `total` solves of its chunk."""
        if self._rows:
            self._finished[int(device)] = self._rows[int(device)] * int(finished) // total
            so_far = self._before + sum(self._finished)
            self._clock.show(method, so_far, self._total)

    def add(self, method: str, device: Array, status: Array) -> None:
        """Note the statuses of a device's chunk."""
        if self._rows:
            self._statuses.append((method, _counts(np.asarray(status)[: self._rows[int(device)]])))

    @contextmanager
    def counting(self, total: int) -> Iterator[None]:
        """Collect the counts of `total` rows, and then print them."""
        with self._lock:
            self._reset(total)
            yield
            for method in dict(self._statuses):
                own = [counts for name, counts in self._statuses if name == method]
                _print(f"{method}: {_summary(np.sum(own, axis=0))}")


CHUNK_TALLY = ChunkTally()
"""One for all calls, since a compiled program outlives the call that it was made for."""


def _row(now: Reading) -> str:
    numbers = f"{float(now.value):>14.7e}  {float(now.optimality):>10.2e}"
    return f"{int(now.nit):>9}  {numbers}  {int(now.nfev):>11}"


def _conclusion(last: Reading) -> str:
    status = Status(int(last.status))
    work = f"{_plural(int(last.nit), 'iteration')} and {_plural(int(last.nfev), 'evaluation')}"
    text = f"{status.name} after {work}, with optimality {float(last.final_optimality):.2e}"
    return text if status == Status.CONVERGED else f"{text}. {MESSAGES[status]}"


def _counts(status: Any) -> list[Any]:
    return [(status == kind.value).sum() for kind in Status]


def _summary(counts: Sequence[Any]) -> str:
    found = {kind: int(count) for kind, count in zip(Status, counts, strict=True) if count}
    kinds = ", ".join(f"{count:,} {kind.name}" for kind, count in found.items())
    return f"{sum(found.values()):,} finished: {kinds or 'no problems'}"


def _plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _devices() -> int:
    """Return how many devices run the enclosing `shard_map`."""
    return math.prod(map(lax.axis_size, manual_axes()))


def _device() -> Array | int:
    return lax.axis_index(manual_axes()) if manual_axes() else 0


def _label(devices: int, device: Array) -> str:
    return f"[device {int(device)}] " if devices > 1 else ""


def _print(line: str) -> None:
    # One write, since devices print from threads of their own.
    print(line + "\n", end="", flush=True)
