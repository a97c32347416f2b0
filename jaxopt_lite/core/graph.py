"""A traced function as a graph of operations, and the values in it that are worth storing.

XLA makes one kernel for each stored value, which computes that value from other stored ones.
Left to itself it stores too few: a test that twenty selections share is evaluated twenty times.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxopt_lite.core.fingerprint import operation
from jaxopt_lite.core.rewrite import evaluate, inlined, interpret

T = TypeVar("T")

# A value that takes more additions than this is stored, not computed by each of its readers.
_REPEATABLE = 4

# What an operation costs within a kernel, in additions. One that is missing here runs on its own.
_COSTS = {
    name: cost
    for cost, names in {
        0: "broadcast_in_dim iota pvary reshape slice squeeze stop_gradient transpose",
        1: """abs add add_any and clamp convert_element_type eq ge gt integer_pow is_finite le lt
            max min mul ne neg not or select_n sign square sub xor drop_nonfinite""",
        _REPEATABLE + 1: """acos asin atan atan2 cbrt concatenate cos cosh div erf erfc exp exp2
            expm1 log log1p logistic pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod
            reduce_sum rem rev rsqrt sin sinh sqrt stack tan tanh""",
    }.items()
    for name in names.split()
}
_PRODUCTS, _SUMS = ("mul", "square", "integer_pow"), ("add", "add_any", "sub")
_JOINS = ("concatenate", "stack", "pad")


@dataclass(eq=False)
class Node:
    """An operation, or without `eqn` an input or a constant.

    Attributes:
        operands: Each as a node and which of its results.
        values: The results, once they are known.
        moving: Whether it depends on the function's arguments, and not on constants alone.
        users: The nodes that read it.
    """

    jaxpr: Jaxpr | None = None
    eqn: JaxprEqn | None = None
    operands: Sequence[tuple["Node", int]] = ()
    values: list[Any] | None = None
    moving: bool = True
    users: set["Node"] = field(default_factory=set)

    @property
    def name(self) -> str:
        """The name of the primitive."""
        return self.eqn.primitive.name if self.eqn else ""

    @property
    def inputs(self) -> list["Node"]:
        """The nodes that it reads, each once."""
        return list(dict.fromkeys(node for node, _ in self.operands))

    @property
    def size(self) -> int:
        """The number of entries in its largest operand or result."""
        variables: Any = [*self.eqn.invars, *self.eqn.outvars] if self.eqn else []
        return max((variable.aval.size for variable in variables), default=0)

    @property
    def has_effects(self) -> bool:
        """Whether it does more than compute, as a print does."""
        return bool(self.eqn and self.eqn.effects)

    @property
    def is_fusible(self) -> bool:
        """Whether it can be part of a larger kernel."""
        return self.name in _COSTS

    def read(self, replayed: dict["Node", list[Any]]) -> list[Any]:
        """Return the results: the stored ones, or else computed once for each `replayed`."""
        if self.values is None and self not in replayed:
            assert self.jaxpr is not None
            assert self.eqn is not None
            replayed[self] = evaluate(self.jaxpr, self.eqn, self.read_operands(replayed))
        return replayed[self] if self.values is None else self.values

    def read_operands(self, replayed: dict["Node", list[Any]]) -> list[Any]:
        """Return the operands' values; see `read`."""
        return [node.read(replayed)[i] for node, i in self.operands]


def build(closed: ClosedJaxpr, args: list[Any]) -> tuple[list[Node], list[tuple[Node, int]]]:
    """Return the operations in order, without calls, repeats or dead ends, and the outputs."""
    known: dict[Hashable, Node] = {}

    def constant(value: Any) -> tuple[Node, int]:
        return Node(values=[value], moving=False), 0

    def literal(value: Any) -> tuple[Node, int]:
        return known.setdefault(
            (jax.typeof(value), np.asarray(value).tobytes()), constant(value)[0]
        ), 0

    def walk(closed: ClosedJaxpr, args: list[tuple[Node, int]]) -> list[tuple[Node, int]]:
        def apply(eqn: JaxprEqn, operands: list[tuple[Node, int]]) -> list[tuple[Node, int]]:
            if callee := inlined(eqn):
                return walk(callee, operands)
            moving = bool(eqn.effects) or any(node.moving for node, _ in operands)
            node = Node(closed.jaxpr, eqn, operands, moving=moving)
            node = known.setdefault((operation(eqn), *operands) if node.is_fusible else node, node)
            return [(node, i) for i in range(len(eqn.outvars))]

        return interpret(closed.jaxpr, [*map(constant, closed.consts), *args], literal, apply)

    outputs = walk(closed, [(Node(values=[arg]), 0) for arg in args])
    wanted, nodes = {node for node, _ in outputs}, []
    for node in reversed(known.values()):
        if node.eqn and (node.users or node in wanted or node.has_effects):
            nodes.append(node)
            for source in node.inputs:
                source.users.add(node)
    return nodes[::-1], outputs


def choose_stored(nodes: list[Node], wanted: set[Node]) -> list[Node]:
    """Return the nodes that get a kernel of their own, the `wanted` ones among them."""

    def is_forced(node: Node) -> bool:
        # An argument that one kernel reads early needs no copy before its successor is written.
        sole_reader = any(not n.eqn and n.moving and len(n.users) == 1 for n in node.inputs)
        fusible = all(n.is_fusible for n in (node, *node.users))
        return node in wanted or not fusible or (sole_reader and _COSTS[node.name] > 0)

    stored = set(filter(is_forced, nodes))

    def readers(node: Node) -> list[Node]:
        """Look through slices and broadcasts, which cost nothing to repeat."""
        views = [user for user in node.users if _COSTS.get(user.name) == 0 and user not in stored]
        return [*node.users.difference(views), *(n for view in views for n in readers(view))]

    def is_alone(node: Node) -> bool:
        """Say whether it would be repeated even within one kernel, or is a loop of its own."""
        spread = any(
            reader.size > node.size
            for reader in readers(node)
            if reader.is_fusible and reader.name not in _JOINS
        )
        return spread or not node.moving or node.name.startswith("reduce")

    costs: dict[Node, int] = defaultdict(int)
    costly: set[Node] = set()
    products: set[Node] = set()
    for node in (node for node in nodes if node not in stored):
        cost = _COSTS[node.name] + sum(costs[source] for source in node.inputs)
        multiplies = node.name in _PRODUCTS or not products.isdisjoint(node.inputs)
        # One kernel may round a product before it adds, and another not. The two copies of such
        # a sum could then fall on different sides of a test.
        unrepeatable = cost > _REPEATABLE or (multiplies and node.name in _SUMS)
        if _COSTS[node.name] and unrepeatable and (len(readers(node)) > 1 or is_alone(node)):
            costly.add(node)
            continue
        costs[node] = cost + unrepeatable * _REPEATABLE
        if multiplies:
            products.add(node)

    kernels: dict[Node, set[Node]] = {}
    for node in reversed(nodes):
        kernels[node] = set().union(*({n} if n in stored else kernels[n] for n in node.users))
        if node in costly and (len(kernels[node]) > 1 or is_alone(node)):
            stored.add(node)
    return [node for node in nodes if node in stored]


def apart(compute: Callable[[], T]) -> T:
    """Return `compute()`, from a call that XLA neither inlines nor fuses with anything."""
    return set_xla_metadata(jax.jit(compute)(), inlineable="false")
