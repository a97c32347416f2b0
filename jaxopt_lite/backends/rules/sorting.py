"""Sorting, by a network: all lanes compare the same places, so none needs indices of its own."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.kernel.graph import INDEX, Node, apply, select
from jaxopt_lite.backends.kernel.memory import load, table
from jaxopt_lite.backends.kernel.routine import Routine
from jaxopt_lite.backends.kernel.tensor import Tensor
from jaxopt_lite.backends.rules.arithmetic import is_nan, order_key
from jaxopt_lite.backends.rules.registry import rule
from jaxopt_lite.backends.rules.stacks import map_stack


@rule("sort")
def _sort(eqn: JaxprEqn, *operands: Tensor) -> list[Tensor]:
    def sort(*lines: Tensor) -> list[Tensor]:
        order = argsort([_keys(_sort_key, line) for line in lines[: eqn.params["num_keys"]]])
        return [take(line, order) for line in lines]

    return _along(eqn.params["dimension"], sort, operands)


def _sort_key(x: Node) -> Node:
    """Return an integer by which the zeros are equal, and all NaNs are equal and last."""
    if x.dtype.kind != "f":
        return x
    return order_key(select(is_nan(x), np.nan, select(apply("eq", x, 0), 0, x)))


@rule("top_k")
def _top_k(eqn: JaxprEqn, x: Tensor) -> list[Tensor]:
    def top(line: Tensor) -> list[Tensor]:
        first = Tensor.tabulate((eqn.params["k"],), INDEX, descending_order(line).at)
        return [take(line, first), first]

    return _along(eqn.params["axis"], top, [x])


def ascending_order(line: Tensor) -> Tensor:
    """Return the positions of a vector's entries from the least on, in `order_key`'s order."""
    return argsort([_keys(order_key, line)])


def descending_order(line: Tensor) -> Tensor:
    """Return the positions of a vector's entries from the greatest on, in `order_key`'s order."""
    return argsort([_keys(lambda x: ~order_key(x), line)])


def _keys(key: Callable[[Node], Node], line: Tensor) -> Tensor:
    dtype = np.dtype(f"i{line.dtype.itemsize}") if line.dtype.kind == "f" else line.dtype
    return line.map(key, dtype=dtype)


def argsort(keys: Sequence[Tensor]) -> Tensor:
    """Return the stable order of vectors of integers, each of which breaks the ties before it."""
    routine, (n,) = Routine(), keys[0].shape
    order = routine.tabulate((n,), INDEX, lambda index: index[0])
    if n < 2:
        return order.result()
    arrays, passes = list(map(routine.copy, keys)), np.array(list(_passes(n)), INDEX)
    for k in routine.range(0, len(passes)):
        p, r, d = (load(table(passes), (k, column)) for column in range(3))
        for i in routine.range(0, n - d):
            with routine.skip_unless(apply("eq", i & p, r)):
                exchange = order[i + d] < order[i]
                for key in reversed(arrays):
                    first, second = key[i], key[i + d]
                    exchange = (second < first) | (apply("eq", first, second) & exchange)
                for array in (*arrays, order):
                    array.swap_where(exchange, i, i + d)
    return order.result()


def _passes(n: int) -> Iterator[tuple[int, int, int]]:
    """Yield the passes (p, r, d) of Batcher's merge exchange. Knuth, Algorithm 5.2.2M.

    A pass orders the entries i and i + d, for each i with i & p = r.
    """
    powers = [1 << k for k in reversed(range((n - 1).bit_length()))]
    for p in powers:
        yield p, 0, p
        yield from ((p, p, q - p) for q in powers if q > p)


def take(x: Tensor, order: Tensor) -> Tensor:
    """Return `x[order]`, stored so that a reader does not gather again."""
    shape, routine = order.shape + x.shape[1:], Routine()
    return routine.tabulate(shape, x.dtype, lambda i: x.at((order.at(i[:1]), *i[1:]))).result()


def _along(
    axis: int, function: Callable[..., list[Tensor]], operands: Sequence[Tensor]
) -> list[Tensor]:
    """Apply a function of vectors to the lines along an axis."""
    last = len(operands[0].shape) - 1
    lines = map_stack(function, *(swap_axes(x, axis, last) for x in operands), rank=1)
    return [swap_axes(x, axis, last) for x in lines]


def swap_axes(x: Tensor, first: int, second: int) -> Tensor:
    """Return an array with two axes exchanged."""
    if first == second:
        return x
    axes = [{first: second, second: first}.get(axis, axis) for axis in range(len(x.shape))]
    return Tensor.tabulate(
        [x.shape[k] for k in axes], x.dtype, lambda i: x.at([i[k] for k in axes])
    )
