"""Matrix products and convolutions."""

import itertools
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.kernel.graph import BOOL, INDEX, Node, apply, constant
from jaxopt_lite.backends.kernel.memory import Index, after, allocate, join, store
from jaxopt_lite.backends.kernel.regions import SUMS, Carry, for_loop, loop_body
from jaxopt_lite.backends.kernel.tensor import Shape, Tensor, layout_of
from jaxopt_lite.backends.rules.arithmetic import converted
from jaxopt_lite.backends.rules.movement import padded_entry
from jaxopt_lite.backends.rules.reductions import reduce
from jaxopt_lite.backends.rules.registry import rule, shape_of

_Term = Callable[[Index, Index], Node]


@rule("dot_general")
def _dot(eqn: JaxprEqn, *factors: Tensor) -> Tensor:
    (summed, paired), shape = eqn.params["dimension_numbers"], shape_of(eqn)
    inner = tuple(factors[0].shape[axis] for axis in summed[0])
    sources, free = [], len(paired[0])
    for factor, pairs, sums in zip(factors, paired, summed, strict=True):
        own = [axis for axis in range(len(factor.shape)) if axis not in (*pairs, *sums)]
        places = [*range(len(pairs)), *range(free, free + len(own))]
        places += range(len(shape), len(shape) + len(inner))
        sources.append([k for _, k in sorted(zip((*pairs, *own, *sums), places, strict=True))])
        free += len(own)
    a, b = (converted(eqn, factor).spread_over(shape + inner) for factor in factors)

    def term(index: Index, along: Index) -> Node:
        joint = index + along
        left, right = a.at([joint[k] for k in sources[0]]), b.at([joint[k] for k in sources[1]])
        return apply("and" if a.dtype == BOOL else "mul", left, right)

    # For `X X'` the two factors differ only in which axis of the result they follow.
    mirrored = [{0: 1, 1: 0}.get(k, k) for k in sources[1]] == sources[0]
    is_symmetric = factors[0] is factors[1] and len(shape) == 2 and not paired[0] and mirrored
    return _contract(shape, inner, a.dtype, term, is_symmetric)


@rule("conv_general_dilated")
def _convolve(eqn: JaxprEqn, signal: Tensor, kernel: Tensor) -> Tensor:
    p, shape = eqn.params, shape_of(eqn)
    signal_axes, kernel_axes, result_axes = p["dimension_numbers"]
    signal, kernel = converted(eqn, signal).reusable(), converted(eqn, kernel).reusable()
    inner = tuple(kernel.shape[axis] for axis in kernel_axes[1:])  # features, and then space
    batches, features = (shape[axis] for axis in result_axes[:2])
    dilations = _placed(signal_axes, [1, 1, *p["lhs_dilation"]])

    def term(index: Index, along: Index) -> Node:
        batch, feature, *place = (constant(index[axis], INDEX) for axis in result_axes)
        source = [
            _group(feature, features, p["batch_group_count"]) * batches + batch,
            _group(feature, features, p["feature_group_count"]) * inner[0] + along[0],
        ]
        for k, i in enumerate(place):
            reach = along[k + 1] * p["rhs_dilation"][k] + -p["padding"][k][0]
            source.append(i * p["window_strides"][k] + reach)
        value = padded_entry(signal, _placed(signal_axes, source), dilations, zero)
        return value * kernel.at(_placed(kernel_axes, [feature, *along]))

    zero = constant(0, signal.dtype)
    return _contract(shape, inner, signal.dtype, term)


def _group(feature: Node, features: int, groups: int) -> Node:
    return constant(0, INDEX) if groups == 1 else feature / (features // groups)


def _placed(axes: Any, values: Any) -> list[Any]:
    return [value for _, value in sorted(zip(axes, values, strict=True), key=lambda pair: pair[0])]


def _contract(
    shape: Shape, inner: Shape, dtype: Any, term: _Term, is_symmetric: bool = False
) -> Tensor:
    """Return the array whose entry at an index is the sum of `term(index, k)` over `inner`."""
    rank, layout, op = len(shape), layout_of(shape + inner), "or" if dtype == BOOL else "add"
    if any(own is not None for own in layout[:rank]) and any(
        own is not None for own in layout[rank:]
    ):
        return _in_blocks(shape, inner, dtype, term, is_symmetric)
    terms = Tensor.tabulate(shape + inner, dtype, lambda index: term(index[:rank], index[rank:]))
    return reduce(op, terms, range(rank, rank + len(inner)))


def _in_blocks(shape: Shape, inner: Shape, dtype: Any, term: _Term, is_symmetric: bool) -> Tensor:
    """Take several sums in one loop, so that they share loads and do not wait for each other."""
    sizes = [3, 3] if is_symmetric else _block_sizes(shape)
    sizes, op = list(map(min, sizes, shape)), "or" if dtype == BOOL else "add"
    with ExitStack() as loops:
        blocks = [loops.enter_context(loop_body()) for _ in shape]
        counts: list[Any] = [-(-extent // size) for extent, size in zip(shape, sizes, strict=True)]
        # The last block overlaps the one before, rather than being of another size.
        ranges = [
            range(size)
            if count == 1
            else [apply("min", block * size, n - size) + k for k in range(size)]
            for block, size, n, count in zip(blocks, sizes, shape, counts, strict=True)
        ]
        sums = {}
        for index in itertools.product(*ranges):
            terms = Tensor.tabulate(inner, dtype, partial(term, index))
            sums[index] = reduce(op, terms, range(len(inner))).entries[0]
    memory = allocate(shape, dtype, any(total.varying for total in sums.values()))
    stores = [store(memory, index, total) for index, total in sums.items()]
    if is_symmetric:
        stores += [store(memory, index[::-1], total) for index, total in sums.items()]
        counts[1] = blocks[0] + 1
    effect = join(*stores)
    for block, count in reversed(list(zip(blocks, counts, strict=True))):
        if isinstance(count, Node) or count > 1 or is_symmetric:
            effect = for_loop(block, 0, count, [Carry(effect)])
    return Tensor.stored_in(after(memory, effect))


def _block_sizes(shape: Shape) -> list[int]:
    """Return the block whose loops take the fewest loads and additions in all."""

    def work(sizes: tuple[int, ...]) -> float:
        blocks = math.prod(-(-extent // size) for extent, size in zip(shape, sizes, strict=True))
        return blocks * (max(math.prod(sizes), SUMS / 2) + sum(sizes) / 2)

    options = itertools.product(*(range(1, min(extent, SUMS) + 1) for extent in shape))
    return list(min((sizes for sizes in options if math.prod(sizes) <= SUMS), key=work))
