"""The body of a hot loop, arranged for XLA's CPU runtime. What it computes does not change.

That runtime hands the kernels of a sequence to several threads unless there are at most eight.
For kernels of a tenth of a microsecond, the hand-over costs more than the work. So the kernels
that `graph` chooses are nested in short calls, which XLA is asked not to inline: the loop then
stays on one core, and leaves the others to other devices.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxopt_lite.core.graph import Node, apart, build, choose_stored
from jaxopt_lite.core.reductions import reduce_together, reduction_kind

T = TypeVar("T")
Kernel = list[Node]
Stage = list[Kernel]  # none of which reads another, so that XLA cannot compute a value twice
Needs = dict[Node, set[Node]]  # the stored values that each node is computed from

# Of the eight places in a sequence, some are left for the kernels that XLA splits or adds.
_KERNELS, _CALLS = 5, 7


def staged(body: Callable[[T], T]) -> Callable[[T], T]:
    """Return `body`, staged. The result is for running only, not for differentiating."""

    def run(carry: T) -> T:
        closed, shape = jax.make_jaxpr(body, return_shape=True)(carry)
        return jax.tree.structure(shape).unflatten(_run(closed, *jax.tree.leaves(carry)))

    return run


def unmerged(test: Array) -> Array:
    """Return a staged loop's test by way of a sort.

    Unless a loop calls into the runtime, as a sort does, JAX 0.12 merges all its kernels into one.
    A batch of quadratic programs then takes twice as long.
    """
    return lax.sort(jnp.stack([test, jnp.ones_like(test)]), is_stable=False)[0]


def _run(closed: Any, *args: Any) -> list[Any]:
    nodes, outputs = build(closed, list(args))
    wanted = {node for node, _ in outputs}
    stored = dict.fromkeys(choose_stored(nodes, wanted))
    needs: Needs = {}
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


def _schedule(nodes: list[Node], needs: Needs) -> list[Stage]:
    """Order the nodes in stages. A long reduction is put off until others can join it."""
    stages: list[Stage] = []
    while nodes:
        waiting = set(nodes)
        ready = [
            n for n in nodes if not needs[n] & waiting and (n is nodes[0] or not n.has_effects)
        ]
        together: dict[Hashable, Kernel] = defaultdict(list)
        for node in ready:
            together[reduction_kind(node)].append(node)
        kernels = [[node] for node in together.pop(None, [])] or list(together.values())
        stages += (kernels[i : i + _KERNELS] for i in range(0, len(kernels), _KERNELS))
        waiting.difference_update(*kernels)
        nodes = [node for node in nodes if node in waiting]
    return stages


def _nest(stages: list[Stage], wanted: set[Node], needs: Needs) -> None:
    """Compute the stages in a tree of calls. Only the `wanted` nodes are of use afterwards."""
    size = 1
    while size * _CALLS < len(stages):
        size *= _CALLS
    for start in range(0, len(stages), size):
        later = (needs[node] for node in _nodes(stages[start + size :]))
        _call(stages[start : start + size], wanted.union(*later), needs)


def _call(stages: list[Stage], wanted: set[Node], needs: Needs) -> None:
    results = [node for node in _nodes(stages) if node in wanted]

    def compute() -> list[Any]:
        if len(stages) == 1:
            _compute(stages[0])
        else:
            _nest(stages, wanted, needs)
        return [node.values for node in results]

    for node, values in zip(results, apart(compute), strict=True):
        node.values = values


def _nodes(stages: list[Stage]) -> Iterator[Node]:
    return (node for stage in stages for kernel in stage for node in kernel)


def _compute(kernels: list[Kernel]) -> None:
    """Give the kernels' nodes their values."""
    replayed: dict[Node, list[Any]] = {}
    for kernel in kernels:
        node = kernel[0]
        if reduction_kind(node):
            for member, result in zip(kernel, reduce_together(kernel), strict=True):
                member.values = [result]
        elif _is_control_flow(node):
            node.values = _control_flow(node.eqn, node.read_operands(replayed))
        else:
            node.values = node.read(replayed)


def _is_control_flow(node: Node) -> bool:
    """Say whether a node is a branch or a loop that all lanes take together."""
    test = node.eqn and node.eqn.params.get("cond_jaxpr")
    is_branch = node.eqn and node.name == "cond" and not node.eqn.params.get("branches_platforms")
    return bool(is_branch) or bool(test and test.out_avals[0].shape == ())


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
