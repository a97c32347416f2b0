"""Calls, branches and loops. Each lane takes its own way through them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxopt_lite.backends.batch import Batch
from jaxopt_lite.backends.kernel.graph import (
    INDEX,
    Node,
    UnsupportedError,
    apply,
    constant,
    convert,
    current_graph,
    select,
)
from jaxopt_lite.backends.kernel.memory import after, allocate
from jaxopt_lite.backends.kernel.patches import Patched
from jaxopt_lite.backends.kernel.regions import for_loop, loop_body, when, while_loop
from jaxopt_lite.backends.kernel.state import State
from jaxopt_lite.backends.kernel.tensor import Tensor
from jaxopt_lite.backends.rules.arithmetic import equals
from jaxopt_lite.backends.rules.movement import section
from jaxopt_lite.backends.rules.reductions import reduce
from jaxopt_lite.backends.rules.registry import dtype_of, rule, run, shape_of, zeros
from jaxopt_lite.tracing.control import full_precision
from jaxopt_lite.tracing.primitives import body_of, name_of, with_nested


@rule("jit", "closed_call", "eval_jaxpr", "remat2")
def _call(eqn: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    return run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands)


@rule("custom_jvp_call", "custom_vjp_call")
def _call_with_derivative(eqn: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    return run(body_of(eqn), operands)


@rule("call_hi_primitive")
def _call_high_level(eqn: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    """JAX defines more and more of its functions by their expansion into primitives."""
    bind = jax.jit(lambda *arrays: eqn.primitive.bind(*arrays, **eqn.params))
    with eqn.ctx.manager, jax.enable_x64(_needs_x64(eqn)):
        return run(bind.trace(*(atom.aval for atom in eqn.invars)).lojax.jaxpr, operands)


@rule("lanes")
def _inner_solve(eqn: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    """A solve within a function is one more loop of its kernel."""
    lane, shape, axes = (eqn.params[key] for key in ("lane", "shape", "axes"))
    if lane.observer:
        raise UnsupportedError("a solve within its function has `verbose=True`")
    trace = jax.make_jaxpr(full_precision(lambda *x: Batch(shape, axes, list(x)).map(lane)))
    with eqn.ctx.manager, jax.enable_x64(_needs_x64(eqn)):
        return run(trace(*(atom.aval for atom in eqn.invars)), operands)


def _needs_x64(eqn: JaxprEqn) -> bool:
    atoms = [atom for inner in with_nested(eqn) for atom in (*inner.invars, *inner.outvars)]
    return jax.enable_x64.value or any(dtype_of(atom).itemsize == 8 for atom in atoms)


@rule("custom_vmap_call")
def _call_with_batch_rule(eqn: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    return run(eqn.params["call"], operands)


@rule("custom_linear_solve")
def _linear_solve(eqn: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    counts = eqn.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    own = [*operands[first : first + counts.solve], *operands[sum(counts) :]]
    return run(eqn.params["jaxprs"].solve, own)


@rule("platform_index")
def _platform_index(eqn: JaxprEqn) -> Tensor:
    return Tensor.scalar(constant(_for_cpu(eqn.params["platforms"]), INDEX))


def _for_cpu(platforms: Sequence[Any]) -> int:
    return next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)


@rule("cond")
def _cond(eqn: JaxprEqn, which: Tensor, *operands: Tensor) -> list[Tensor]:
    branches, (index,) = eqn.params["branches"], which.entries
    if platforms := eqn.params.get("branches_platforms"):
        return run(branches[_for_cpu(platforms)], operands)
    if index.is_constant():
        return run(branches[int(np.clip(index.data, 0, len(branches) - 1))], operands)
    chosen: list[Tensor] = []
    for k, branch in enumerate(branches):
        taken, first = equals(index, k), current_graph().size
        values = _only_if(taken, run(branch, operands), first)
        pairs = zip(values, chosen or values, strict=True)
        chosen = [chosen_where(taken, new, old) for new, old in pairs]
    return chosen


def chosen_where(condition: Node, if_true: Tensor, if_false: Tensor) -> Tensor:
    """Choose between two arrays by one condition."""
    if if_true is if_false:
        return if_true
    if isinstance(if_true, Patched) and if_true.base is if_false:
        return if_true.only_if(condition)
    return if_true.map(lambda a, b: select(condition, a, b), if_false)


def _only_if(taken: Node, tensors: list[Tensor], first: int) -> list[Tensor]:
    """Guard all that a branch has made, which are the nodes from the serial `first` on."""

    def is_new(node: Node) -> bool:
        return node.serial >= first and not node.is_constant()

    # A shared result would take the whole branch with it, to where shared values are computed.
    values, stored, varying = {}, {}, taken.varying or any(tensor.varying for tensor in tensors)
    for tensor in tensors:
        if not tensor.variables:
            values.update({entry: entry for entry in tensor.entries if is_new(entry)})
        elif any(map(is_new, tensor.entries)):
            stored[tensor] = allocate(tensor.shape, tensor.dtype, varying)
            values[stored[tensor]] = tensor.write(stored[tensor])
    guarded = dict(zip(values, when(taken, list(values.values())), strict=True))
    return [
        Tensor.stored_in(after(stored[tensor], guarded[stored[tensor]]))
        if tensor in stored
        else tensor.map(lambda entry: guarded[entry] if entry in values else entry)
        for tensor in tensors
    ]


@rule("while")
def _while(eqn: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    p = eqn.params
    first, second = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    consts = [const.reusable() for const in operands[:second]]
    with loop_body() as index:
        state = State(operands[second:], index)
        # Under `vmap` the condition has the leading axes of each array.
        (holds,) = run(p["cond_jaxpr"], [*consts[:first], *state.current])
        rank, holds = len(holds.shape), holds.reusable()

        def kept(new: Tensor, old: Tensor) -> Tensor:
            if not rank:
                return chosen_where(holds.entries[0], new, old)
            flags = Tensor.tabulate(new.shape, holds.dtype, lambda i: holds.at(i[:rank]))
            return flags.map(select, new, old, dtype=new.dtype)

        following = run(p["body_jaxpr"], [*consts[first:], *state.current])
        carries = state.advance(list(map(kept, following, state.current)))
        condition = reduce("or", holds, range(rank)).entries[0]
    return state.final(while_loop(index, condition, carries))


@rule("scan")
def _scan(eqn: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    if not any(operand.varying for operand in operands) and (shared := _loop(eqn, operands, False)):
        return shared
    return _loop(eqn, operands, True)


def _loop(eqn: JaxprEqn, operands: Sequence[Tensor], varying: bool) -> list[Tensor]:
    """Return a scan's results; none if they were taken to be the same in all lanes, and are not."""
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    arguments, results = body.jaxpr.invars[-len(operands) :] if operands else [], body.jaxpr.outvars
    scanned = sum(v.aval.ndim != len(x.shape) for v, x in zip(arguments, operands, strict=True))
    carried = sum(v.aval.ndim == len(shape_of(eqn, k)) for k, v in enumerate(results))
    first, last = len(operands) - scanned - carried, len(operands) - scanned
    inits = operands[first:last]
    if length == 0:
        return [*inits, *(zeros(eqn, k) for k in range(carried, len(results)))]
    counters = [k for k in range(carried) if _counts(body.jaxpr, arguments[first + k], results[k])]
    others = [k for k in range(carried) if k not in counters]

    def counted(turns: Any) -> dict[int, Tensor]:
        steps = {k: convert(constant(turns, INDEX), inits[k].dtype) for k in counters}
        return {k: Tensor.scalar(apply("add", inits[k].entries[0], steps[k])) for k in counters}

    def merged(turns: Any, tensors: list[Tensor]) -> list[Tensor]:
        both = counted(turns) | dict(zip(others, tensors, strict=True))
        return [both[k] for k in range(carried)]

    with loop_body() as index:
        state = State([inits[k] for k in others], index, varying)
        row = length - 1 - index if eqn.params["reverse"] else index
        rows = [section(x, 0, row) for x in operands[last:]]
        consts = [const.reusable() for const in operands[:first]]
        values = run(body, [*consts, *merged(index, state.current), *rows])
        if not varying and any(value.varying for value in values):
            return []
        stacks = [
            allocate(shape_of(eqn, k), dtype_of(results[k]), varying)
            for k in range(carried, len(results))
        ]
        writes = [
            value.write(stack, lambda rest: (row, *rest))
            for value, stack in zip(values[carried:], stacks, strict=True)
        ]
        carries = state.advance([values[k] for k in others], writes)
    loop = for_loop(index, 0, length, carries)
    return [*merged(length, state.final(loop)), *(Tensor.stored_in(after(s, loop)) for s in stacks)]


def _counts(jaxpr: Any, current: Any, following: Any) -> bool:
    """Say whether a carry is the counter of a `fori_loop`, which all lanes can share."""
    eqn = next((eqn for eqn in jaxpr.eqns if following in eqn.outvars), None)
    if eqn is None or name_of(eqn) != "add" or current.aval.shape or current.aval.dtype.kind != "i":
        return False
    counter, step = eqn.invars
    return counter is current and isinstance(step, Literal) and step.val == 1
