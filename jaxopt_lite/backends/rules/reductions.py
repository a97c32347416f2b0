"""Sums, extremes and their running forms."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.kernel.graph import BOOL, INDEX, Node, apply, constant, convert, select
from jaxopt_lite.backends.kernel.memory import Index, after, allocate, join, store
from jaxopt_lite.backends.kernel.regions import (
    Carry,
    along,
    carry,
    for_loop,
    loop_body,
    reduce_along,
    variable,
)
from jaxopt_lite.backends.kernel.state import State
from jaxopt_lite.backends.kernel.tensor import Tensor, layout_of, positions
from jaxopt_lite.backends.rules.arithmetic import is_nan
from jaxopt_lite.backends.rules.movement import padded_entry, reshape, section, transpose
from jaxopt_lite.backends.rules.registry import (
    dtype_of,
    result,
    rule,
    run_on_scalars,
    shape_of,
    zeros,
)

_OPS = {"sum": "add", "prod": "mul"} | {op: op for op in ("max", "min", "and", "or", "xor")}


def identity(op: str, dtype: Any) -> Node:
    """Return the value that an operation leaves any other unchanged with."""
    if op in ("add", "or", "xor", "mul"):
        return constant(op == "mul", dtype)
    if op == "and" or dtype == BOOL:
        return constant(0 if op == "max" else ~dtype.type(0), dtype)
    low, high = (
        (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return constant(low if op == "max" else high, dtype)


def combine(op: str, terms: Sequence[Node]) -> Node:
    """Combine values. In two chains, the processor can work on both at once."""
    chains = list(terms[:2])
    for k in range(2, len(terms)):
        chains[k % 2] = apply(op, chains[k % 2], terms[k])
    return apply(op, *chains) if len(chains) == 2 else chains[0]


def reduce(op: str, x: Tensor, axes: Sequence[int]) -> Tensor:
    """Combine the entries along some axes."""
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    shape, neutral = tuple(x.shape[axis] for axis in kept), identity(op, x.dtype)
    if not x.entries:
        return _filled(shape, neutral)
    groups = defaultdict(list)
    for index, entry in zip(positions(x.shape, x.layout), x.entries, strict=True):
        groups[tuple(index[axis] for axis in kept)].append(entry)
    totals = [combine(op, terms) for terms in groups.values()]
    loops = [own for axis, own in enumerate(x.layout) if axis in axes and own is not None]
    for own in reversed(loops):
        totals = [reduce_along(op, neutral, total, own) for total in totals]
    return _without_axes(x, axes, totals, x.dtype)


def _filled(shape: Sequence[int], value: Node) -> Tensor:
    return Tensor.tabulate(shape, value.dtype, lambda _: value)


def _without_axes(x: Tensor, axes: Sequence[int], entries: list[Node], dtype: Any) -> Tensor:
    """Return an array of entries in the variables of the other axes of `x`."""
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    shape, layout = tuple(x.shape[k] for k in kept), tuple(x.layout[k] for k in kept)
    tensor = Tensor(shape, dtype, layout, entries)
    # An entry that holds a loop cannot stay lazy: a reader may loop over the same variable.
    if tensor.variables and len(tensor.variables) < len(x.variables):
        return Tensor.stored_in(tensor.memory)
    return tensor if layout == layout_of(shape) else Tensor.tabulate(shape, dtype, tensor.at)


def _reduce_by(op: str, eqn: JaxprEqn, x: Tensor) -> Tensor:
    return reduce(op, x, eqn.params["axes"])


@rule("reduce")
def _reduce_by_function(eqn: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    """Fold several arrays at once, in row-major order."""
    count, axes, shape = len(operands) // 2, sorted(eqn.params["dimensions"]), shape_of(eqn)
    arrays, extents = operands[:count], operands[0].shape
    inits = [_filled(shape, init.entries[0]) for init in operands[count:]]
    if 0 in extents:
        return inits
    order = [*axes, *(axis for axis in range(len(extents)) if axis not in axes)]
    length = math.prod(extents[axis] for axis in axes)
    stacks = [reshape(transpose(x, order), (length, *shape)) for x in arrays]
    with loop_body() as index:
        state = State(inits, index)
        both = [*state.current, *(section(stack, 0, index) for stack in stacks)]
        function = partial(run_on_scalars, eqn.params["jaxpr"])
        totals = zip(*map(function, *(x.entries for x in both)), strict=True)
        pairs = zip(inits, totals, strict=True)
        carries = state.advance([Tensor(shape, x.dtype, x.layout, list(new)) for x, new in pairs])
    return state.final(for_loop(index, 0, length, carries))


def _reduce_windows(op: str, eqn: JaxprEqn, x: Tensor) -> Tensor:
    p, shape, x = eqn.params, shape_of(eqn), x.reusable()
    rank, neutral = len(shape), identity(op, x.dtype)

    def term(index: Index) -> Node:
        source = [
            index[k] * p["window_strides"][k] + index[rank + k] * p["window_dilation"][k] + -low
            for k, (low, _) in enumerate(p["padding"])
        ]
        return padded_entry(x, source, p["base_dilation"], neutral)

    terms = Tensor.tabulate((*shape, *p["window_dimensions"]), x.dtype, term)
    return reduce(op, terms, range(rank, 2 * rank))


def _extreme_position(op: str, eqn: JaxprEqn, x: Tensor) -> Tensor:
    """Find the first extreme, or the first NaN."""
    (axis,), dtype = eqn.params["axes"], dtype_of(eqn.outvars[0])
    own, lines = x.layout[axis], defaultdict(list)
    for index, entry in zip(positions(x.shape, x.layout), x.entries, strict=True):
        lines[index[:axis] + index[axis + 1 :]].append(entry)

    def better(best: Node, where: Node, value: Node, position: Any) -> tuple[Node, Node]:
        wins = value > best if op == "max" else value < best
        if x.dtype.kind == "f":
            wins |= is_nan(value) & ~is_nan(best)
        return select(wins, value, best), select(wins, position, where)

    def search(line: list[Node]) -> Node:
        best, where = identity(op, x.dtype), constant(0, INDEX)
        if own is None:
            for k, value in enumerate(line):
                best, where = better(best, where, value, k)
            return convert(where, dtype)
        first, second = (carry(init, own, line[0].varying) for init in (best, where))
        first.next, second.next = better(first.current, second.current, line[0], own)
        for_loop(own, 0, own.data, [first, second])
        return convert(second.result, dtype)

    if not x.entries:
        return zeros(eqn)
    return _without_axes(x, [axis], list(map(search, lines.values())), dtype)


def _running(op: str, eqn: JaxprEqn, x: Tensor) -> Tensor:
    axis, backward = eqn.params["axis"], eqn.params["reverse"]
    extent = x.shape[axis]

    def at(index: Index, k: Any) -> Index:
        return (*index[:axis], extent - 1 - k if backward else k, *index[axis + 1 :])

    starts = list(positions((*x.shape[:axis], 1, *x.shape[axis + 1 :]), _short_at(x, axis)))
    if x.layout[axis] is None:
        totals: dict[Index, Node] = {}
        for start in starts:
            places = [at(start, k) for k in range(extent)]
            running = itertools.accumulate(map(x.at, places), lambda a, b: apply(op, a, b))
            totals.update(zip(places, running, strict=True))
        return result(eqn, totals.__getitem__)
    memory, k, carries = allocate(x.shape, x.dtype, x.varying), variable(), []
    for start in starts:
        total = carry(identity(op, x.dtype), k, x.varying)
        total.next = apply(op, total.current, x.at(at(start, k)))
        carries += [total, Carry(join(store(memory, at(start, k), total.next)))]
    others = [own for own in _short_at(x, axis) if own is not None]
    return Tensor.stored_in(after(memory, along(others, for_loop(k, 0, extent, carries))))


def _short_at(x: Tensor, axis: int) -> tuple[Node | None, ...]:
    return (*x.layout[:axis], None, *x.layout[axis + 1 :])


for _name, _op in _OPS.items():
    rule(f"reduce_{_name}")(partial(_reduce_by, _op))
for _name in ("sum", "prod", "max", "min"):
    rule(f"cum{_name}")(partial(_running, _OPS[_name]))
for _name in ("sum", "max", "min"):
    rule(f"reduce_window_{_name}")(partial(_reduce_windows, _OPS[_name]))
for _name in ("max", "min"):
    rule(f"arg{_name}")(partial(_extreme_position, _name))
