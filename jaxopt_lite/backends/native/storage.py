"""Where a kernel's buffers lie.

Each thread has a scratch area on the heap. There the lanes of an entry lie side by side.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxopt_lite.backends.kernel.graph import BOOL
from jaxopt_lite.backends.kernel.memory import Buffer
from jaxopt_lite.backends.native.function import Function
from jaxopt_lite.backends.native.instructions import Vectors, element_type

CACHE_LINE = 64
# Rows a multiple of this many bytes apart crowd into a few of the cache's sets.
_CROWDING = 1024


def stored_type(dtype: Any) -> Any:
    """Return the dtype that holds a value in memory."""
    return np.dtype(np.uint8) if dtype == BOOL else dtype


class Storage:
    """The addresses of buffers, given out as they are first used.

    Attributes:
        vectors: The shape of the values.
        lanes: How many problems are worked on at once.
        size: The bytes of the scratch area.
        tables: The definitions of the constant buffers.
    """

    def __init__(self, vectors: Vectors) -> None:
        self.vectors, self.lanes, self.size = vectors, vectors.lanes, 0
        self.tables: list[str] = []
        self._places: dict[Buffer, Any] = {}

    def alignment(self, buffer: Buffer) -> int:
        """Return what the address of each entry is a multiple of."""
        return min(self._entry_bytes(buffer), CACHE_LINE)

    def entry(
        self, function: Function, buffer: Buffer, shape: Sequence[int], index: Sequence[str]
    ) -> str:
        """Return the address at an index of typed operands, which may end with one for the lane."""
        kind = element_type(stored_type(buffer.dtype))
        shape = [*shape[:-1], shape[-1] + self._gap(buffer)] if shape else shape
        for extent in reversed([*shape, self.lanes] if buffer.varying else shape):
            kind = f"[{extent} x {kind}]"
        steps = ", ".join(["i32 0", *index])
        return function.emit(
            f"getelementptr inbounds {kind}, ptr {self._start(function, buffer)}, {steps}"
        )

    def _start(self, function: Function, buffer: Buffer) -> str:
        if buffer.operand is not None:
            return operand(function, buffer.operand)
        if buffer not in self._places:
            self._places[buffer] = (
                self._reserve(buffer) if buffer.table is None else self._define(buffer)
            )
        place = self._places[buffer]
        if buffer.table is not None:
            return place
        return function.once(f"getelementptr inbounds i8, ptr %scratch, i64 {place}")

    def _entry_bytes(self, buffer: Buffer) -> int:
        return buffer.dtype.itemsize * (self.lanes if buffer.varying else 1)

    def _gap(self, buffer: Buffer) -> int:
        """Return how many entries to leave out after each row."""
        if not buffer.varying or not buffer.size or len(buffer.rows) != 1:
            return 0
        each = self._entry_bytes(buffer)
        return 0 if max(buffer.rows) * each % _CROWDING else math.ceil(CACHE_LINE / each)

    def _reserve(self, buffer: Buffer) -> int:
        start = self.size + -self.size % self.alignment(buffer)
        gaps = gap * (buffer.size // max(buffer.rows)) if (gap := self._gap(buffer)) else 0
        self.size = start + (buffer.size + gaps) * self._entry_bytes(buffer)
        return start

    def _define(self, buffer: Buffer) -> str:
        assert buffer.table is not None
        name, data = f"@table{len(self.tables)}", buffer.table.tobytes()
        escaped = "\\" + data.hex("\\") if data else ""
        self.tables.append(f'{name} = private constant [{len(data)} x i8] c"{escaped}", align 8')
        return name


def operand(function: Function, position: int) -> str:
    """Return the address of one of the call's arrays: the operands, and then the results."""
    slot = function.once(f"getelementptr inbounds ptr, ptr %operands, i64 {position}")
    return function.once(f"load ptr, ptr {slot}, !invariant.load !{{}}")
