"""Triangular systems, by substitution."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.kernel.graph import Node
from jaxopt_lite.backends.kernel.memory import Index
from jaxopt_lite.backends.kernel.routine import Routine
from jaxopt_lite.backends.kernel.tensor import Tensor
from jaxopt_lite.backends.rules.registry import rule
from jaxopt_lite.backends.rules.stacks import map_stack

# The unknowns that one loop keeps in registers. Their sums share loads, and overlap in time.
_ROWS, _COLUMNS = 4, 2


@rule("triangular_solve")
def _triangular_solve(eqn: JaxprEqn, a: Tensor, b: Tensor) -> Tensor:
    """Index each case as `L X = B`: transpose `X A = B`, and reverse an upper triangle."""
    if 0 in b.shape:
        return b
    p, n = eqn.params, a.shape[-1]
    transposed = p["transpose_a"] == p["left_side"]

    def row(i: Any) -> Any:
        return i if p["lower"] != transposed else n - 1 - i

    def place(i: Any, column: Any) -> Index:
        return (row(i), column) if p["left_side"] else (column, row(i))

    def solve(a: Tensor, b: Tensor) -> list[Tensor]:
        def lower(i: Any, k: Any) -> Node:
            return a.at((row(k), row(i)) if transposed else (row(i), row(k)))

        return [_substitute(lower, b, place, n, p["unit_diagonal"])]

    return map_stack(solve, a, b)[0]


def _substitute(
    lower: Callable[..., Node], b: Tensor, place: Callable[..., Index], n: int, is_unit: bool
) -> Tensor:
    """Return x_i = (b_i - sum_{k<i} l_ik x_k) / l_ii. Golub & Van Loan, Algorithm 3.1.1."""
    routine, width = Routine(), b.shape[0] * b.shape[1] // n
    x = routine.empty(b.shape, b.dtype)

    def solve_tile(rows: Sequence[Any], columns: Sequence[Any]) -> None:
        tile = list(itertools.product(rows, columns))

        def subtract(k: Node, *sums: Node) -> list[Node]:
            pairs = zip(sums, tile, strict=True)
            return [total - lower(i, k) * x[place(k, c)] for total, (i, c) in pairs]

        sums = [b.at(place(i, c)) for i, c in tile]
        if isinstance(rows[0], Node):
            sums = routine.fold(0, rows[0], sums, subtract)
        solved: dict[Index, Node] = {}
        for total, (i, c) in zip(sums, tile, strict=True):
            for k in rows[: rows.index(i)]:
                total -= lower(i, k) * solved[k, c]
            x[place(i, c)] = solved[i, c] = total if is_unit else total * (1 / lower(i, i))

    # The odd rows come first, where there is no sum to take yet.
    count, odd = divmod(n - 1, _ROWS)
    for columns in routine.blocks(0, width, _COLUMNS):
        solve_tile(range(odd + 1), columns)
    if count:
        for block in routine.range(0, count):
            for columns in routine.blocks(0, width, _COLUMNS):
                solve_tile([block * _ROWS + (odd + 1 + k) for k in range(_ROWS)], columns)
    return x.result()
