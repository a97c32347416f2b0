"""From a graph to statements: which node is computed in which block, and in what order.

A node goes to the outermost block that has its variables, unless only a branch needs it. Loops
along one axis fuse if neither needs the other. What a later loop would compute again, the first
one stores.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from jaxopt_lite.backends.kernel.fusion import fuse_products
from jaxopt_lite.backends.kernel.graph import CHEAP, Node, apply, constant, current_graph
from jaxopt_lite.backends.kernel.memory import allocate, load, store
from jaxopt_lite.backends.kernel.program import Block, For, Reload, When, While
from jaxopt_lite.backends.kernel.regions import SUMS, Carry, along, carry, inputs, variable

# These only order other nodes, or get their value from the statement that they belong to.
_SILENT = frozenset({"constant", "current", "index", "join", "memory", "result"})
# A sum of more terms is taken in blocks. Its rounding error then grows as sqrt(n), and not as n.
_LONG_SUM = 128


@dataclass
class _Computed:
    """The block that has computed a node along its axes, and where it is stored, if it is."""

    block: Block
    memory: Node | None = None


_Earlier = dict[Node, _Computed]


def schedule(stages: Sequence[Sequence[Node]]) -> list[Block]:
    """Return a block that computes what all lanes share, and then one for each list of nodes."""
    roots = [node for stage in stages for node in stage]
    fuse_products(roots)
    scheduler = _Scheduler(roots)
    setup, stored = scheduler.setup()
    return [setup, *(scheduler.block(stage, 0, dict(stored)) for stage in stages)]


class _Scheduler:
    def __init__(self, roots: Sequence[Node]) -> None:
        self.graph = current_graph()
        self.roots = roots
        self.available: set[Node] = set()
        self.live: set[Carry] = set()
        self._mark_live(roots)

    def _mark_live(self, roots: Iterable[Node]) -> None:
        """Find the carries that something needs. A loop's effects all count."""
        seen, pending = set(), list(roots)
        while pending:
            node = pending.pop()
            if node in seen:
                continue
            seen.add(node)
            if node.op in ("current", "result"):
                self.live.add(node.data)
                pending += [n for n in (node.data.init, node.data.next) if n is not None]
            elif node.op in ("for", "while"):
                pending += [c.result for c in node.data.carries if c.current is None]
            pending += node.operands

    def inputs(self, node: Node) -> Sequence[Node]:
        return inputs(node, self.live.__contains__)

    def setup(self) -> tuple[Block, _Earlier]:
        """Store the costly values that are the same for all problems."""
        stored, memories, effects, seen, pending = {}, [], [], set(), list(self.roots)
        while pending:
            node = pending.pop()
            if node in seen:
                continue
            seen.add(node)
            is_shared = not node.varying and not node.free & ~self.graph.along_axes
            if is_shared and node.op == "memory" and not node.free:
                memories.append(node)
            elif is_shared and _is_worth_storing(node):
                stored[node] = computed = _Computed([])
                effects.append(along(self._axes(node), self._store(node, computed)))
            else:
                pending += self.inputs(node)
        self._mark_live(effects)
        block = self.block([*memories, *effects], 0, {})
        self.available.update(memories)
        return block, stored

    def block(self, roots: Sequence[Node], bound: int, earlier: _Earlier) -> Block:
        """Return the statements that compute `roots`, inside loops over the `bound` variables."""
        block, members = self._extend(roots, bound, earlier)
        self.available.difference_update(members)
        return block

    def _extend(self, roots: Sequence[Node], bound: int, earlier: _Earlier) -> tuple[Block, set]:
        """Do what `block` does, and leave the nodes available."""
        members, reloaded = self._members(roots, bound, earlier)
        groups = self._ordered(roots, members, reloaded)
        self.available.update(members)
        block: Block = []
        for group in groups:
            if group[0] in reloaded:
                block.append(self._reload(group[0], earlier[group[0]]))
            elif self._fuses(group[0]):
                block.append(self._for(group, bound, earlier))
            elif group[0].op not in _SILENT:
                block.append(self._statement(group[0], bound, earlier))
        for node in members - reloaded:
            if node.cost > CHEAP and _is_worth_storing(node):
                earlier[node] = _Computed(block)
        return block, members

    def _members(self, roots: Sequence[Node], bound: int, earlier: _Earlier) -> tuple[set, set]:
        """Return the nodes that belong in a block, and those known from an earlier loop."""
        members, reloaded, seen, pending = set(), set(), set(), list(roots)
        while pending:
            node = pending.pop()
            if node in seen or node in self.available:
                continue
            seen.add(node)
            if not node.free & ~bound:
                members.add(node)
            if node in earlier:
                reloaded.add(node)
            elif node.op == "when" and not node.free & self.graph.along_axes:
                pending += node.operands
            else:
                pending += self.inputs(node)
        return members, reloaded

    def _ordered(self, roots: Sequence[Node], members: set, reloaded: set) -> list[list[Node]]:
        """Return the members in order, each alone but for the loops that fuse.

        Loops come as early as they can, so that many fuse. All else comes as late as it can, so
        that few values wait in registers.
        """
        levels, loops = dict[Node, int](), defaultdict(list)
        for node, needed in self._walk(roots, reloaded, set()):
            levels[node] = max([levels.get(n, 0) for n in needed], default=0)
            if node in members and self._fuses(node):
                loops[levels[node], node.data.index.serial].append(node)
                levels[node] += 1
        ordered, done = [], set[Node]()
        for group in [*(part for key in sorted(loops) for part in _fitting(loops[key])), []]:
            walk = self._walk(group or roots, reloaded, done)
            ordered += [[n] for n, _ in walk if n in members and not self._fuses(n)]
            ordered += [group] if group else []
        return ordered

    def _walk(
        self, roots: Sequence[Node], reloaded: set[Node], done: set[Node]
    ) -> Iterator[tuple[Node, Sequence[Node]]]:
        """Yield each node that is yet to be computed, after and with those that it needs."""
        pending: list[tuple[Node, Sequence[Node] | None]] = [(n, None) for n in reversed(roots)]
        while pending:
            node, needed = pending.pop()
            if node in done or node in self.available:
                continue
            if needed is None:
                needed = () if node in reloaded else self.inputs(node)
                pending.append((node, needed))
                pending += [(n, None) for n in reversed(needed) if n not in done]
            else:
                done.add(node)
                yield node, needed

    def _fuses(self, node: Node) -> bool:
        return node.op == "for" and bool(node.data.index.free & self.graph.along_axes)

    def _statement(self, node: Node, bound: int, earlier: _Earlier) -> Node | For | While | When:
        if node.op == "for":
            return self._for([node], bound, dict(earlier))
        if node.op not in ("when", "while"):
            return node
        carries, (condition,) = self._carries([node]), node.operands
        following = [carried.next for carried in carries]
        if node.op == "when":  # a rare branch computes again what the usual path need not store
            stored = {n: computed for n, computed in earlier.items() if computed.memory is not None}
            return When(condition, _of_values(carries), self.block(following, bound, stored))
        bound, earlier = bound | node.data.index.free, dict(earlier)
        head, members = self._extend([condition], bound, earlier)
        body = self.block(following, bound, earlier)
        self.available.difference_update(members)
        return While(head, condition, _of_values(carries), body)

    def _for(self, loops: Sequence[Node], bound: int, earlier: _Earlier) -> For:
        index, carries = loops[0].data.index, self._carries(loops)
        body = self.block([carried.next for carried in carries], bound | index.free, earlier)
        start, stop = loops[0].operands
        loop = For(index, start, stop, _of_values(carries), body)
        is_long = any(carried.is_sum for carried in carries) and index.data > _LONG_SUM
        return _in_blocks(loop) if is_long else loop

    def _carries(self, nodes: Sequence[Node]) -> list[Carry]:
        return [carried for node in nodes for carried in node.data.carries if carried in self.live]

    def _axes(self, node: Node) -> list[Node]:
        return [index for index in self.graph.axes if index.free & node.free]

    def _store(self, node: Node, computed: _Computed) -> Node:
        axes = self._axes(node)
        computed.memory = allocate(tuple(index.data for index in axes), node.dtype, node.varying)
        return store(computed.memory, tuple(axes), node)

    def _reload(self, node: Node, computed: _Computed) -> Reload:
        if computed.memory is None:
            computed.block.append(self._store(node, computed))
        assert computed.memory is not None
        return Reload(node, load(computed.memory, tuple(self._axes(node))))


def _fitting(loops: list[Node]) -> list[list[Node]]:
    """Split loops that could fuse, if their sums overflow the registers and share only loads."""
    carries = [carried for loop in loops for carried in loop.data.carries]
    if not all(c.is_sum and _cost_of_term(c) <= 3 * CHEAP for c in carries):
        return [loops]
    size = math.ceil(len(loops) / math.ceil(len(loops) / SUMS))
    return [loops[k : k + size] for k in range(0, len(loops), size)]


def _cost_of_term(total: Carry) -> int:
    return sum(x.cost for x in total.next.operands if x is not total.current)


def _is_worth_storing(node: Node) -> bool:
    if node.dtype is None or node.op in ("constant", "current", "memory"):
        return False
    return node.cost > CHEAP if node.free else node.op != "load"


def _of_values(carries: Sequence[Carry]) -> list[Carry]:
    return [carried for carried in carries if carried.next.dtype is not None]


def _in_blocks(loop: For) -> For:
    """Split a loop along an axis in two, the inner of which starts each sum afresh."""
    extent, index = loop.variable.data, variable()
    length = math.isqrt(extent)
    start = index * length
    end = start + length
    stop = apply("min", end, extent)
    outer, inner, totals = [], [], []
    for carried in loop.carries:
        total = carry(carried.init, index, carried.current.varying)
        partial = Node("result", carried.next.dtype)
        partial.varying = carried.current.varying
        total.next, total.result = partial, carried.result
        if carried.is_sum:
            total.next = total.current + partial
            totals.append(total.next)
        init = carried.init if carried.is_sum else total.current
        inner.append(replace(carried, init=init, result=partial))
        outer.append(total)
    body = [start, end, stop, For(loop.variable, start, stop, inner, loop.body), *totals]
    blocks = constant(-(-extent // length), index.dtype)
    return For(index, loop.start, blocks, outer, body)
