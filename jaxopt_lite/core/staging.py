"""The body of a hot loop, arranged for XLA's CPU runtime. What it computes does not change.

That runtime hands the kernels of a sequence to several threads unless there are at most eight.
For kernels of a tenth of a microsecond, the hand-over costs more than the work. So the kernels
that `graph` chooses are nested in short calls, which XLA is asked not to inline: the loop then
stays on one core, and leaves the others to other devices. Long sums that are ready together
share one pass over their terms.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun

from jaxopt_lite.core.graph import Node, build, choose_stored

T = TypeVar("T")
Kernel = list[Node]

# Of the eight places in a sequence, some are left for the kernels that XLA splits or adds.
_KERNELS_PER_CALL = 4
_CALLS_PER_CALL = 7

# LLVM unrolls a reduction of up to this length, and only then vectorises across the lanes.
_FOLD = 8
_DIRECT = 12  # up to here, a second kernel would cost more than it saves
# XLA hands a sum or a maximum of this many terms to a library, which takes ten times as long.
# It does not recognise them as they are spelled here.
_LIBRARY_SIZE = 2048
_REDUCTIONS: dict[str, tuple[Callable[[Any, Any], Any], float]] = {
    "reduce_sum": (lambda a, b: a - (-b), 0.0),
    "reduce_max": (lambda a, b: -lax.min(-a, -b), -math.inf),
    "reduce_min": (lambda a, b: -lax.max(-a, -b), math.inf),
}


def staged(body: Callable[[T], T]) -> Callable[[T], T]:
    """Return `body`, staged. The result is for running only, not for differentiating."""

    def run(carry: T) -> T:
        closed, shape = jax.make_jaxpr(body, return_shape=True)(carry)
        return jax.tree.structure(shape).unflatten(_run(closed, *jax.tree.leaves(carry)))

    return run


def _run(closed: Any, *args: Any) -> list[Any]:
    nodes, outputs = build(closed, list(args))
    wanted = {node for node, _ in outputs}
    stored = dict.fromkeys(choose_stored(nodes, wanted))
    needs: dict[Node, set[Node]] = {}
    for node in nodes:
        needs[node] = set().union(*({n} if n in stored else needs.get(n, ()) for n in node.inputs))

    # XLA moves constants out of the loop, and updates in place, but not from within a call.
    first = [node for node in stored if not node.moving]
    last = [node for node in stored if node.name == "dynamic_update_slice" and not node.users]
    rest = [node for node in stored if node.moving and node not in last]
    _compute([[node] for node in first])
    _nest(_schedule(rest, needs), wanted.union(*(needs[node] for node in last)), needs)
    _compute([[node] for node in last])
    return [node.values[i] for node, i in outputs]  # type: ignore[index]


def _schedule(nodes: list[Node], needs: dict[Node, set[Node]]) -> list[Kernel]:
    """Order the nodes, with each long reduction put off until others can join it."""
    kernels: list[Kernel] = []
    while nodes:
        together: dict[Hashable, Kernel] = defaultdict(list)
        waiting: set[Node] = set()
        later = []
        for node in nodes:
            if needs[node] & waiting or (later and node.eqn.effects):  # type: ignore[union-attr]
                later.append(node)
            elif kind := _reduction_kind(node):
                together[kind].append(node)
            else:
                kernels.append([node])
                continue
            waiting.add(node)
        kernels += together.values()
        nodes = later
    return kernels


def _nest(kernels: list[Kernel], wanted: set[Node], needs: dict[Node, set[Node]]) -> None:
    """Compute the kernels in a tree of calls. Only the `wanted` nodes are of use afterwards."""
    if len(kernels) <= _KERNELS_PER_CALL:
        return _compute(kernels)
    size = _KERNELS_PER_CALL
    while size * _CALLS_PER_CALL < len(kernels):
        size *= _CALLS_PER_CALL
    for start in range(0, len(kernels), size):
        later = (needs[node] for kernel in kernels[start + size :] for node in kernel)
        _call(kernels[start : start + size], wanted.union(*later), needs)


def _call(kernels: list[Kernel], wanted: set[Node], needs: dict[Node, set[Node]]) -> None:
    results = [node for kernel in kernels for node in kernel if node in wanted]

    def stage() -> list[Any]:
        _nest(kernels, wanted, needs)
        return [node.values for node in results]

    for node, values in zip(results, _apart(stage), strict=True):
        node.values = values


def _apart(compute: Callable[[], T]) -> T:
    """Return `compute()`, from a call that XLA fuses with nothing."""
    return set_xla_metadata(jax.jit(compute)(), inlineable="false")


def _compute(kernels: list[Kernel]) -> None:
    """Give the kernels' nodes their values."""
    replayed: dict[Node, list[Any]] = {}
    for kernel in kernels:
        node = kernel[0]
        if _reduction_kind(node):
            for member, result in zip(kernel, _reduce(kernel), strict=True):
                member.values = [result]
        elif _is_control_flow(node):
            node.values = _control_flow(node.eqn, node.read_operands(replayed))
        else:
            node.values = node.read(replayed)


def _is_control_flow(node: Node) -> bool:
    """Say whether a node is a branch or a loop that all lanes take together."""
    test = node.eqn and node.eqn.params.get("cond_jaxpr")
    return node.name == "cond" or bool(test and test.out_avals[0].shape == ())


def _control_flow(eqn: Any, operands: list[Any]) -> list[Any]:
    """Run a branch or an inner loop, with its body staged too."""
    params = eqn.params
    if "branches" in params:
        return lax.switch(
            operands[0], [partial(_run, b) for b in params["branches"]], *operands[1:]
        )
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: jaxpr_as_fun(params["cond_jaxpr"])(*operands[:first], *carry)[0],
        lambda carry: _run(params["body_jaxpr"], *operands[first:second], *carry),
        operands[second:],
    )


def _reduction_kind(node: Node) -> Hashable:
    """Return what a large reduction of floats in each lane shares with those that it can join."""
    if node.eqn is None or node.name not in _REDUCTIONS:
        return None
    terms: Any = node.eqn.invars[0].aval
    axes = tuple(node.eqn.params["axes"])
    adjacent = len(axes) > 0 and axes == tuple(range(axes[0], axes[-1] + 1))
    in_lanes = terms.size > 0 and adjacent and axes[-1] < terms.ndim - 1
    if not (in_lanes and jnp.issubdtype(terms.dtype, jnp.floating)):
        return None
    length = math.prod(terms.shape[axis] for axis in axes)
    large = length > _FOLD or (length > 1 and terms.size >= _LIBRARY_SIZE)
    return (node.name, axes, terms.shape, terms.dtype) if large else None


def _reduce(kernel: Kernel) -> list[Array]:
    """Compute reductions of one kind together, by a small factor at a time."""
    eqn: Any = kernel[0].eqn
    (combine, identity), axes = _REDUCTIONS[kernel[0].name], eqn.params["axes"]
    shape, dtype = eqn.invars[0].aval.shape, eqn.invars[0].aval.dtype
    before, after = shape[: axes[0]], shape[axes[-1] + 1 :]

    def fold(arrays: list[Array] | None, factor: int, left: int) -> list[Array]:
        replayed: dict[Node, list[Any]] = {}
        arrays = arrays or [node.read_operands(replayed)[0] for node in kernel]
        blocks = [array.reshape(*before, factor, left, *after) for array in arrays]
        starts = [jnp.asarray(identity, dtype)] * len(blocks)
        return lax.reduce(blocks, starts, lambda a, b: list(map(combine, a, b)), axes[:1])

    arrays, length = None, math.prod(shape[axis] for axis in axes)
    while length > _DIRECT and (factors := [k for k in range(4, _FOLD + 1) if length % k == 0]):
        length //= factors[-1]
        arrays = _apart(partial(fold, arrays, factors[-1], length))  # or XLA would join the folds
    return [array.squeeze(axes[0]) for array in fold(arrays, length, 1)]
