"""Which loops take several turns at a time.

A turn that evaluates a series is one long chain of operations, and the processor does not look far
enough ahead to start on the next turn's. Side by side, the chains keep its units busy.
"""

from jaxopt_lite.backends.kernel.graph import Node, current_graph
from jaxopt_lite.backends.kernel.program import For, Reload

_TOGETHER = 4
_LONG_CHAIN = 12
# A body of more statements for each link of its longest chain has enough to do while that runs.
_WIDE = 8


def turns(loop: For) -> int:
    """Return how many turns to interleave."""
    if not _has_independent_turns(loop):
        return 1
    depths: dict[Node, int] = {}
    for node in loop.body:
        if isinstance(node, Node):
            depths[node] = 1 + max((depths.get(x, 0) for x in node.operands), default=0)
    longest = max(depths.values(), default=0)
    return _TOGETHER if longest >= _LONG_CHAIN and len(loop.body) <= _WIDE * longest else 1


def has_remainder(loop: For, together: int) -> bool:
    """Say whether turns may be left when no more groups of so many fit."""
    is_known = loop.start.is_constant() and loop.stop.is_constant()
    return not is_known or bool((loop.stop.data - loop.start.data) % together)


def _has_independent_turns(loop: For) -> bool:
    """Say whether it runs along an axis, without a branch, and only accumulates what it carries."""
    if not loop.variable.free & current_graph().along_axes:
        return False
    if not all(isinstance(statement, Node | Reload) for statement in loop.body):
        return False
    nexts = {carried.current: carried.next for carried in loop.carries}
    nodes = [statement for statement in loop.body if isinstance(statement, Node)]
    return all(nexts.get(x, node) is node for node in nodes for x in node.operands)
