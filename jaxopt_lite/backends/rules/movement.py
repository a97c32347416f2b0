"""Operations that move entries in a way known at compile time."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any

from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.kernel.graph import BOOL, INDEX, Node, apply, constant, select
from jaxopt_lite.backends.kernel.memory import Index, after, allocate, view
from jaxopt_lite.backends.kernel.tensor import Shape, Tensor, layout_of, positions
from jaxopt_lite.backends.rules.registry import result, rule, shape_of


@rule(
    "copy",
    "device_put",
    "name",
    "optimization_barrier",
    "pvary",
    "reshard",
    "stop_gradient",
)
def _identity(_: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    return list(operands)


@rule("broadcast_in_dim")
def _broadcast(eqn: JaxprEqn, x: Tensor) -> Tensor:
    x = x.spread_over(shape_of(eqn))
    axes = list(zip(eqn.params["broadcast_dimensions"], x.shape, strict=True))
    return result(eqn, lambda index: x.at([0 if n == 1 else index[axis] for axis, n in axes]))


def transpose(x: Tensor, permutation: Sequence[int]) -> Tensor:
    """Permute the axes of an array."""
    sources = [list(permutation).index(axis) for axis in range(len(permutation))]
    shape = [x.shape[axis] for axis in permutation]
    return Tensor.tabulate(shape, x.dtype, lambda index: x.at([index[k] for k in sources]))


@rule("transpose")
def _transpose(eqn: JaxprEqn, x: Tensor) -> Tensor:
    return transpose(x, eqn.params["permutation"])


def reshape(x: Tensor, shape: Shape) -> Tensor:
    """Give an array another shape. It stays unstored if every long axis remains as it is."""
    if _strides(x.shape, x.layout) != _strides(shape, layout_of(shape)):
        return Tensor.stored_in(view(x.memory.data.buffer, shape, x.memory))
    return Tensor(shape, x.dtype, layout_of(shape), x.entries)


def _strides(shape: Shape, layout: Any) -> list[tuple[int, int]]:
    return [(n, math.prod(shape[k + 1 :])) for k, n in enumerate(shape) if layout[k] is not None]


@rule("reshape", "squeeze")
def _reshape(eqn: JaxprEqn, x: Tensor) -> Tensor:
    order = eqn.params["dimensions"] if eqn.primitive.name == "reshape" else None
    return reshape(x if order is None else transpose(x, order), shape_of(eqn))


@rule("slice")
def _slice(eqn: JaxprEqn, x: Tensor) -> Tensor:
    starts = eqn.params["start_indices"]
    steps = list(zip(starts, eqn.params["strides"] or [1] * len(starts), strict=True))
    return result(
        eqn,
        lambda index: x.at([i * by + start for i, (start, by) in zip(index, steps, strict=True)]),
    )


@rule("rev")
def _reverse(eqn: JaxprEqn, x: Tensor) -> Tensor:
    axes = eqn.params["dimensions"]
    return result(
        eqn,
        lambda index: x.at([x.shape[k] - 1 - i if k in axes else i for k, i in enumerate(index)]),
    )


@rule("tile")
def _tile(eqn: JaxprEqn, x: Tensor) -> Tensor:
    x = x.reusable()

    def entry(index: Index) -> Node:
        pairs = zip(index, x.shape, strict=True)
        return x.at([apply("rem", constant(i, INDEX), extent) for i, extent in pairs])

    return result(eqn, entry)


def shifted(index: Index, axis: int, offset: Any) -> Index:
    """Move an index along one axis."""
    return (*index[:axis], index[axis] + offset, *index[axis + 1 :])


@rule("split")
def _split(eqn: JaxprEqn, x: Tensor) -> list[Tensor]:
    axis, starts = eqn.params["axis"], [0, *accumulate(eqn.params["sizes"])][:-1]

    def part(k: int) -> Tensor:
        return result(eqn, lambda index: x.at(shifted(index, axis, starts[k])), k)

    return list(map(part, range(len(starts))))


def section(x: Tensor, axis: int, position: Any) -> Tensor:
    """Return the entries at one position along an axis."""
    shape = (*x.shape[:axis], *x.shape[axis + 1 :])
    return Tensor.tabulate(shape, x.dtype, lambda i: x.at((*i[:axis], position, *i[axis:])))


@rule("unstack")
def _unstack(eqn: JaxprEqn, x: Tensor) -> list[Tensor]:
    axis = eqn.params["axis"]
    return [section(x, axis, k) for k in range(x.shape[axis])]


def concatenate(parts: Sequence[Tensor], axis: int, shape: Shape) -> Tensor:
    """Join arrays along an axis."""
    dtype, parts = parts[0].dtype, [part for part in parts if part.shape[axis]]
    starts = [0, *accumulate(part.shape[axis] for part in parts)][:-1]
    if len(parts) == 1:
        return parts[0]
    if layout_of(shape)[axis] is None:

        def entry(index: Index) -> Node:
            k = bisect_right(starts, index[axis]) - 1
            return parts[k].at(shifted(index, axis, -starts[k]))

        return Tensor.tabulate(shape, dtype, entry)
    if not any(part.variables for part in parts):  # the entries stay known, constants among them
        known = {
            shifted(index, axis, start): entry
            for part, start in zip(parts, starts, strict=True)
            for index, entry in zip(positions(part.shape, part.layout), part.entries, strict=True)
        }
        entries = [known[index] for index in sorted(known)]
        return Tensor.stored_in(Tensor(shape, dtype, (None,) * len(shape), entries).memory)
    memory = allocate(shape, dtype, any(part.varying for part in parts))
    writes = [
        part.write(memory, partial(shifted, axis=axis, offset=start))
        for part, start in zip(parts, starts, strict=True)
    ]
    return Tensor.stored_in(after(memory, *writes))


@rule("concatenate")
def _concatenate(eqn: JaxprEqn, *parts: Tensor) -> Tensor:
    return concatenate(parts, eqn.params["dimension"], shape_of(eqn))


@rule("stack")
def _stack(eqn: JaxprEqn, *parts: Tensor) -> Tensor:
    axis, shape = eqn.params["axis"], shape_of(eqn)
    thin = (*shape[:axis], 1, *shape[axis + 1 :])
    return concatenate([reshape(part, thin) for part in parts], axis, shape)


def padded_entry(x: Tensor, index: Sequence[Any], dilations: Sequence[int], fill: Node) -> Node:
    """Return an entry of `x`, spaced out by `dilations`, or `fill` between and beyond them."""
    if 0 in x.shape:
        return fill
    inside, sources = constant(True, BOOL), []
    for i, own, extent, dilation in zip(index, x.layout, x.shape, dilations, strict=True):
        if i is own and dilation == 1:
            sources.append(i)
            continue
        i = constant(i, INDEX)
        source = apply("min", apply("max", i / dilation, 0), extent - 1)
        inside &= apply("eq", source * dilation, i)
        sources.append(source)
    return fill if inside.is_constant(False) else select(inside, x.at(sources), fill)


@rule("pad")
def _pad(eqn: JaxprEqn, x: Tensor, fill: Tensor) -> Tensor:
    config, x = eqn.params["padding_config"], x.spread_over(shape_of(eqn))
    dilations = [int(interior) + 1 for _, _, interior in config]

    def entry(index: Index) -> Node:
        moved = [i + -int(low) for i, (low, _, _) in zip(index, config, strict=True)]
        return padded_entry(x, moved, dilations, fill.entries[0])

    return result(eqn, entry)
