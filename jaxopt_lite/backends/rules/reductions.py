"""Sums, extremes and their running forms."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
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
    reduce_along,
    variable,
)
from jaxopt_lite.backends.kernel.tensor import Tensor, layout_of, positions
from jaxopt_lite.backends.rules.arithmetic import is_nan
from jaxopt_lite.backends.rules.registry import RULES, dtype_of, result, rule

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
        return Tensor.tabulate(shape, x.dtype, lambda _: neutral)
    groups = defaultdict(list)
    for index, entry in zip(positions(x.shape, x.layout), x.entries, strict=True):
        groups[tuple(index[axis] for axis in kept)].append(entry)
    totals = [combine(op, terms) for terms in groups.values()]
    loops = [own for axis, own in enumerate(x.layout) if axis in axes and own is not None]
    for index in reversed(loops):
        totals = [reduce_along(op, neutral, total, index) for total in totals]
    return _without_axes(x, axes, totals, x.dtype)


def _without_axes(x: Tensor, axes: Sequence[int], entries: list[Node], dtype: Any) -> Tensor:
    """Return an array of entries in the variables of the other axes of `x`."""
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    shape, layout = tuple(x.shape[k] for k in kept), tuple(x.layout[k] for k in kept)
    tensor = Tensor(shape, dtype, layout, entries)
    # An entry that holds a loop cannot stay lazy: a reader may loop over the same variable.
    if tensor.variables and len(tensor.variables) < len(x.variables):
        return Tensor.stored_in(tensor.memory)
    return tensor if layout == layout_of(shape) else Tensor.tabulate(shape, dtype, tensor.at)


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
        return result(eqn, lambda _: constant(0, dtype))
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
    RULES[f"reduce_{_name}"] = lambda eqn, x, op=_op: reduce(op, x, eqn.params["axes"])
for _name in ("sum", "prod", "max", "min"):
    rule(f"cum{_name}")(lambda eqn, x, op=_OPS[_name]: _running(op, eqn, x))
for _name in ("max", "min"):
    rule(f"arg{_name}")(lambda eqn, x, op=_name: _extreme_position(op, eqn, x))
