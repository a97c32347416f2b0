"""The kernel program: what an emitter turns into code.

A block is a list of statements. A `Node` as a statement computes that node, or does its `store`,
from nodes that earlier statements have computed. A constant needs no statement.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxopt_lite.backends.kernel.graph import Node
from jaxopt_lite.backends.kernel.memory import Buffer
from jaxopt_lite.backends.kernel.regions import Carry

Block = list[Any]

_UNKNOWN_TURNS = 8


class For(NamedTuple):
    """Run `body` for each `index` from `start` up to `stop`, which all lanes share."""

    variable: Node
    start: Node
    stop: Node
    carries: Sequence[Carry]
    body: Block


class While(NamedTuple):
    """Run `head`, and then `body` and all of it again if `condition` holds.

    A lane in which it does not may run `body` too: that changes nothing there.
    """

    head: Block
    condition: Node
    carries: Sequence[Carry]
    body: Block


class When(NamedTuple):
    """Run `body` if `condition` holds. Elsewhere it may run too, and its results mean nothing."""

    condition: Node
    carries: Sequence[Carry]
    body: Block


class Reload(NamedTuple):
    """Give `node` the value that `load` reads, in place of computing it."""

    node: Node
    load: Node


class Stage(NamedTuple):
    """A block, and the node that says afterwards whether a lane has more steps to take."""

    block: Block
    running: Node


class Kernel(NamedTuple):
    """A function of one problem.

    After `setup`, each problem takes: its operands copied to `inputs`, `begin`, `step` while it is
    running, `finish`, and its results copied from `outputs`. A node `active` is true in the lanes
    that a stage is run for. In the others `begin` keeps the state, and `finish` may write garbage.

    Attributes:
        inputs: The buffer of each operand. One that the problems share is the operand itself.
        outputs: The buffer of each result.
        setup: Computes what all problems share.
        begin: Sets the state.
        step: Advances the state.
        finish: Computes the results.
    """

    inputs: list[Buffer]
    outputs: list[Buffer]
    setup: Stage
    begin: Stage
    step: Stage
    finish: Stage


def work_of(block: Block) -> int:
    """Return about how many operations a block takes, apart from its branches."""
    total = len(block)
    for loop in block:
        if isinstance(loop, For):
            is_known = loop.start.is_constant() and loop.stop.is_constant()
            turns = int(loop.stop.data - loop.start.data) if is_known else _UNKNOWN_TURNS
            total += turns * work_of(loop.body)
        elif isinstance(loop, While):
            total += _UNKNOWN_TURNS * work_of(loop.body)
    return total
