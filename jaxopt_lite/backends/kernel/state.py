"""Arrays that a loop overwrites at every turn."""

from collections import defaultdict
from collections.abc import Sequence

from jaxopt_lite.backends.kernel.graph import Node, current_graph
from jaxopt_lite.backends.kernel.memory import after, allocate_mutable, join, store
from jaxopt_lite.backends.kernel.patches import Patched
from jaxopt_lite.backends.kernel.regions import Carry, along, carry, inputs
from jaxopt_lite.backends.kernel.tensor import Shape, Tensor, positions


class State:
    """What a sequential loop carries: short arrays as scalars, and long ones in memory.

    Attributes:
        current: The arrays at the start of a turn.
    """

    def __init__(self, inits: Sequence[Tensor], index: Node, varying: bool = True) -> None:
        self._places: list[Node | list[Carry]] = []
        self.current: list[Tensor] = []
        for init in inits:
            if init.variables:
                memory = allocate_mutable(init.shape, init.dtype, varying)
                memory.free &= ~index.free
                memory = after(memory, init.write(memory))
                self._places.append(memory)
                self.current.append(Tensor.stored_in(after(memory, index)))
            else:
                carries = [carry(entry, index, varying) for entry in init.entries]
                self._places.append(carries)
                self.current.append(_like(init, [carried.current for carried in carries]))

    def advance(self, following: Sequence[Tensor], effects: Sequence[Node] = ()) -> list[Carry]:
        """Return the loop's carries, given the arrays and the other effects of a turn."""
        carries, updates = [Carry(effect) for effect in effects], []
        for place, old, new in zip(self._places, self.current, following, strict=True):
            if isinstance(place, Node):
                updates.append((old, new))
                continue
            for carried, value in zip(place, new.entries, strict=True):
                carried.next = value
            carries += place
        if not updates:
            return carries
        return [*carries, Carry(overwrite(updates, [carried.next for carried in carries]))]

    def final(self, loop: Node) -> list[Tensor]:
        """Return the arrays after the loop."""
        return [
            Tensor.stored_in(after(place, loop))
            if isinstance(place, Node)
            else _like(current, [carried.result for carried in place])
            for place, current in zip(self._places, self.current, strict=True)
        ]


def overwrite(updates: Sequence[tuple[Tensor, Tensor]], readers: Sequence[Node]) -> Node:
    """Return the effect of replacing stored arrays, once `readers` have had the old values.

    An array is updated in place if each entry needs only old entries at its own position. Of a
    `Patched` one only the windows are written.
    """
    updates = [(old, new) for old, new in updates if old.entries != new.entries]
    buffers = {old.memory.data.buffer for old, _ in updates}
    earlier, by_shape, windows = list(readers), defaultdict(list), []
    for old, new in updates:
        if isinstance(new, Patched) and new.base is old:
            for patch in new.patches:
                values = patch.values
                values = Tensor.stored_in(values.copy()) if values.variables else values
                earlier += [values.memory] if values.variables else values.entries
                earlier += patch.starts
                windows.append((old.memory, values, patch.place))
            continue
        scalars, loads = _leaves(new)
        if any(n.operands[0].data.buffer in buffers and not _is_aligned(n, new) for n in loads):
            new = Tensor.stored_in(new.copy())
            scalars = [new.memory]
        earlier += scalars
        by_shape[new.shape].append((old.memory, new))
    barrier = join(*earlier)
    done = join(barrier, *(_write_together(s, pairs, barrier) for s, pairs in by_shape.items()))
    for memory, values, place in windows:
        done = join(done, values.write(after(memory, done), place))
    return done


def _write_together(shape: Shape, pairs: list[tuple[Node, Tensor]], barrier: Node) -> Node:
    """Store arrays of one shape in one loop, each turn of which reads all before it writes."""
    first = pairs[0][1]
    read = join(barrier, *(entry for _, new in pairs for entry in new.entries))
    stores = []
    for memory, new in pairs:
        ready = after(memory, read)
        places = zip(positions(shape, first.layout), new.entries, strict=True)
        stores += [store(ready, index, entry) for index, entry in places]
    return along(first.variables, join(*stores))


def _leaves(tensor: Tensor) -> tuple[list[Node], list[Node]]:
    """Return what an array's expressions take from outside its loops, and the loads inside."""
    along_axes = current_graph().along_axes
    outside, loads, seen, pending = [], [], set(), list(tensor.entries)
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        if not node.free & along_axes:
            outside.append(node)
            continue
        if node.op == "load":
            loads.append(node)
        pending += inputs(node)
    return outside, loads


def _is_aligned(load: Node, tensor: Tensor) -> bool:
    memory, *index = load.operands
    return memory.data.shape == tensor.shape and all(
        own is None or i is own for i, own in zip(index, tensor.layout, strict=True)
    )


def _like(tensor: Tensor, entries: list[Node]) -> Tensor:
    return Tensor(tensor.shape, tensor.dtype, tensor.layout, entries)
