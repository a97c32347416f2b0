"""Algorithms that work in place, such as factorizations, written as the loops that they are.

A Python `for` over `Routine.range` runs its body once, with a node for the index, and leaves a
loop in the graph. Reads and writes of the routine's arrays keep the order they are written in.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from jaxopt_lite.backends.kernel.graph import INDEX, Node, apply, constant, select
from jaxopt_lite.backends.kernel.memory import Index, after, allocate_mutable, join, load, store
from jaxopt_lite.backends.kernel.regions import Carry, carry, for_loop, loop_body, when, while_loop
from jaxopt_lite.backends.kernel.tensor import Tensor


class Routine:
    """A sequence of reads and writes."""

    def __init__(self) -> None:
        self._written = join()
        self._reads: list[Node] = []

    def empty(self, shape: Sequence[int], dtype: Any) -> "Mutable":
        """Return an array whose entries are yet to be written. Call this outside the loops."""
        memory = allocate_mutable(tuple(shape), dtype)
        self._written = join(self._written, memory)
        return Mutable(self, memory)

    def copy(self, tensor: Tensor) -> "Mutable":
        """Return an array that starts as `tensor`. Call this outside the loops."""
        array = self.empty(tensor.shape, tensor.dtype)
        self._written = join(self._written, tensor.write(array.memory))
        return array

    def tabulate(
        self, shape: Sequence[int], dtype: Any, entry: Callable[[Index], Any]
    ) -> "Mutable":
        """Return an array that starts as a function of the index. Call this outside the loops."""
        array = self.empty(shape, dtype)
        if 0 not in shape:
            for index in self.indices(shape):
                array[index] = entry(index)
        return array

    def range(self, start: Any, stop: Any) -> Iterator[Node]:
        """Loop from `start` up to `stop`, which are the same in all lanes."""
        with loop_body() as index:
            self._written = join(self._settled(), index)
            yield index
            self._written = for_loop(index, start, stop, [Carry(self._settled())])

    def blocks(self, start: Any, stop: int, size: int) -> Iterator[Sequence[Any]]:
        """Loop over a range, `size` indices at a time.

        The last block is filled up by repeating its last index, so read a block before writing it.
        """
        if isinstance(start, int) and 0 < stop - start <= size:
            yield range(start, stop)
            return
        for block in self.range(0, (stop + size - 1 - constant(start, INDEX)) / size):
            first = block * size + start
            yield [first, *(apply("min", first + k, stop - 1) for k in range(1, size))]

    def indices(self, shape: Sequence[int]) -> Iterator[tuple[Node, ...]]:
        """Loop over the positions of an array."""
        if not shape:
            yield ()
            return
        for first in self.range(0, shape[0]):
            for rest in self.indices(shape[1:]):
                yield first, *rest

    def repeat(self, condition: Callable[[], Node], limit: int) -> Iterator[Node]:
        """Loop while `condition()` holds in a lane, at most `limit` times, and yield it.

        Where it does not hold, the body must change nothing.
        """
        with loop_body() as index:
            self._written = join(self._settled(), index)
            turns = carry(constant(0, INDEX), index, varying=False)
            turns.next = turns.current + 1
            holds = condition() & (turns.current < limit)
            yield holds
            self._written = while_loop(index, holds, [turns, Carry(self._settled())])

    @contextmanager
    def skip_unless(self, condition: Node) -> Iterator[None]:
        """Run the body if `condition` holds in a lane. Where it does not, change nothing."""
        before = self._settled()
        yield
        # Were `before` needed by the branch alone, it would be skipped along with it.
        self._written = join(before, *when(condition, [self._settled()]))

    def fold(
        self, start: Any, stop: Any, inits: Sequence[Node], step: Callable[..., Sequence[Node]]
    ) -> list[Node]:
        """Return what `step(k, *values)` makes of `inits` over a range. It may only read.

        A read that does not depend on `k` is made even if the range is empty.
        """
        reads, self._reads = self._reads, []
        with loop_body() as index:
            carries = [carry(init, index) for init in inits]
            following = step(index, *(carried.current for carried in carries))
        for carried, value in zip(carries, following, strict=True):
            carried.next = value
        self._reads = [*reads, for_loop(index, start, stop, carries)]
        return [carried.result for carried in carries]

    def sum(self, start: Any, stop: Any, dtype: Any, term: Callable[[Node], Node]) -> Node:
        """Return the sum of `term(k)` over a range."""
        return self.fold(start, stop, [constant(0, dtype)], lambda k, total: [total + term(k)])[0]

    def _settled(self) -> Node:
        """Return the effect of all reads and writes so far."""
        self._written, self._reads = join(self._written, *self._reads), []
        return self._written


class Mutable:
    """An array of a `Routine`. An index is in range, and may differ between lanes."""

    def __init__(self, routine: Routine, memory: Node) -> None:
        self._routine, self.memory, self.shape = routine, memory, memory.data.shape

    def __getitem__(self, index: Any) -> Node:
        value = load(after(self.memory, self._routine._written), _as_tuple(index))
        self._routine._reads.append(value)
        return value

    def __setitem__(self, index: Any, value: Any) -> None:
        ready = after(self.memory, self._routine._settled())
        self._routine._written = store(ready, _as_tuple(index), constant(value, ready.dtype))

    def swap_where(self, condition: Node, first: Any, second: Any) -> None:
        """Exchange two entries in the lanes where a condition holds."""
        a, b = self[first], self[second]
        self[first], self[second] = select(condition, b, a), select(condition, a, b)

    def result(self) -> Tensor:
        """Return the entries, once nothing more is written to them."""
        return Tensor.stored_in(after(self.memory, self._routine._written))


def _as_tuple(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)
