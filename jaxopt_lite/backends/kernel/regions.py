"""Loops and branches in a kernel's graph.

Each is one node, whose `Region` names what it carries. Its body is whatever those values need and
cannot have before it starts: `schedule` works that out.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxopt_lite.backends.kernel.graph import INDEX, Node, apply, constant, current_graph

SUMS = 12
"""How many sums one loop keeps in registers. With the factors of a 3 by 4 block they fill 16."""


@dataclass(eq=False)
class Carry:
    """A value or an effect that leaves a loop or a branch.

    Attributes:
        next: What the body computes.
        init: The value before a loop's first turn; `None` for an effect, and in a branch.
        current: The value at the start of a turn.
        result: The value at the end.
        is_sum: Whether the turns only add floats to an `init` of 0, in any order.
    """

    next: Any
    init: Any = None
    current: Any = None
    result: Any = None
    is_sum: bool = False


class Region(NamedTuple):
    """The variable of a loop, and the carries of a loop or a branch."""

    index: Any
    carries: Sequence[Carry]


def variable(extent: int | None = None) -> Node:
    """Return a new loop variable."""
    graph, index = current_graph(), Node("index", INDEX, data=extent)
    index.free = 1 << graph.variables
    graph.variables += 1
    return index


def axis_variable(extent: int, ordinal: int) -> Node:
    """Return the variable of an array's first, second, ... long axis of this extent.

    All arrays use the same ones, so elementwise operations compose, and their loops can fuse.
    """
    graph, key = current_graph(), ("axis", extent, ordinal)
    if key not in graph.memo:
        index = graph.memo[key] = variable(extent)
        graph.axes.append(index)
        graph.along_axes |= index.free
    return graph.memo[key]


@contextmanager
def loop_body() -> Iterator[Node]:
    """Build the body of a sequential loop, whose variable this yields."""
    graph, index = current_graph(), variable()
    graph.scope ^= index.free
    try:
        yield index
    finally:
        graph.scope ^= index.free


def carry(init: Node, index: Node, varying: bool = True) -> Carry:
    """Start to carry a value through the loop over `index`. The caller sets `next`."""
    carried = Carry(None, init)
    carried.current = Node("current", init.dtype, data=carried)
    carried.current.free, carried.current.varying = index.free, varying
    carried.current.cost = 1000  # it cannot be had at another position
    return carried


def for_loop(index: Node, start: Any, stop: Any, carries: Sequence[Carry]) -> Node:
    """Run `index` from `start` up to `stop`, which are the same in all lanes."""
    return _close("for", (constant(start, INDEX), constant(stop, INDEX)), Region(index, carries))


def while_loop(index: Node, condition: Node, carries: Sequence[Carry]) -> Node:
    """Repeat while `condition` holds in a lane. Where it does not, a turn must change nothing."""
    loop = _close("while", (condition,), Region(index, carries))
    # Hoisted out of a loop that takes no turn, it might never end.
    for node in (loop, *(carried.result for carried in carries)):
        node.free |= current_graph().scope & ~index.free
    return loop


def when(condition: Node, values: Sequence[Node]) -> list[Node]:
    """Return `values`, computed if `condition` holds in any lane, and valid where it does."""
    carries = [Carry(value) for value in values]
    _close("when", (condition,), Region(None, carries))
    return [carried.result for carried in carries]


def along(indices: Sequence[Node], effect: Node) -> Node:
    """Repeat an effect at every position along some axes.

    The longest runs outermost, so that what depends on it alone is read once.
    """
    for index in sorted(indices, key=lambda index: -index.data)[::-1]:
        effect = for_loop(index, 0, index.data, [Carry(effect)])
    return effect


def reduce_along(op: str, identity: Node, term: Node, index: Node) -> Node:
    """Combine the values of `term` along an axis."""
    memo, key = current_graph().memo, ("reduce", op, term, index)
    if key not in memo:
        total = carry(identity, index, term.varying)
        total.next = apply(op, total.current, term)
        total.is_sum = op == "add" and term.dtype.kind == "f"
        for_loop(index, 0, index.data, [total])
        memo[key] = total.result
    return memo[key]


def inputs(node: Node, is_live: Callable[[Carry], bool] = bool) -> Sequence[Node]:
    """Return all that a node needs, in its body too."""
    if not isinstance(node.data, Region):
        return node.operands
    ends = (n for c in node.data.carries if is_live(c) for n in (c.init, c.next) if n is not None)
    return [*node.operands, *ends]


def _close(op: str, operands: tuple[Node, ...], region: Region) -> Node:
    node = Node(op, None, operands, region)
    for needed in inputs(node):
        node.free |= needed.free
        node.varying |= needed.varying
    if op != "when":
        node.free &= ~region.index.free
    node.varying |= op == "while"
    for carried in region.carries:
        carried.result = Node("result", carried.next.dtype, (node,), carried)
        if carried.current is not None:
            carried.result.varying = carried.current.varying
    return node
