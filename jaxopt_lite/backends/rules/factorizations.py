"""Triangular factorizations: Cholesky, and LU with partial pivoting."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.kernel.graph import BOOL, INDEX, Node, apply, select
from jaxopt_lite.backends.kernel.memory import Index
from jaxopt_lite.backends.kernel.routine import Mutable, Routine
from jaxopt_lite.backends.kernel.tensor import Tensor
from jaxopt_lite.backends.rules.registry import rule
from jaxopt_lite.backends.rules.stacks import map_stack

# The sums that one loop takes at once: about the cycles that each waits for its multiply-add.
_SUMS = 4


@rule("cholesky")
def _cholesky_rule(eqn: JaxprEqn, matrix: Tensor) -> list[Tensor]:
    return [matrix] if 0 in matrix.shape else map_stack(_cholesky, matrix)


def _cholesky(matrix: Tensor) -> list[Tensor]:
    """Return L of A = L L', or NaN if a pivot is not positive. Golub & Van Loan, section 4.2.5.

    The upper triangle is neither read nor cleared: JAX masks it.
    """
    routine, n = Routine(), matrix.shape[0]
    a, failed = routine.copy(matrix), routine.tabulate((), BOOL, lambda _: False)
    for j in routine.range(0, n):
        for rows in routine.blocks(j, n, _SUMS):
            _eliminate(routine, a, [(i, j) for i in rows], j, lambda k, column: a[column, k])
        pivot = a[j, j]
        failed[()] |= pivot <= 0
        a[j, j] = root = apply("sqrt", pivot)
        for i in routine.range(j + 1, n):
            a[i, j] *= 1 / root
    has_failed = failed[()]
    return [a.result().map(lambda entry: select(has_failed, np.nan, entry))]


def _eliminate(
    routine: Routine, a: Mutable, places: Sequence[Index], steps: Node, upper: Callable[..., Node]
) -> None:
    """Subtract the sum of `a[i, k] * upper(k, j)` over k < `steps` from some entries `a[i, j]`."""

    def subtract(k: Node, *sums: Node) -> list[Node]:
        return [total - a[i, k] * upper(k, j) for total, (i, j) in zip(sums, places, strict=True)]

    sums = routine.fold(0, steps, [a[place] for place in places], subtract)
    for place, total in zip(places, sums, strict=True):
        a[place] = total


@rule("lu")
def _lu_rule(eqn: JaxprEqn, matrix: Tensor) -> list[Tensor]:
    factors, pivots = map_stack(_lu, matrix)
    return [factors, pivots, *map_stack(partial(_permutation, matrix.shape[-2]), pivots, rank=1)]


def _lu(matrix: Tensor) -> list[Tensor]:
    """Return L and U of P A = L U in one matrix, and the pivot rows, by Crout's method.

    Step j completes column j of L and row j of U. Higham, Accuracy and Stability, section 9.2.
    """
    routine, (m, n) = Routine(), matrix.shape
    a, pivots = routine.copy(matrix), routine.empty((min(m, n),), INDEX)
    if 0 in matrix.shape:
        return [matrix, pivots.result()]
    for j in routine.range(0, min(m, n)):
        for rows in routine.blocks(j, m, _SUMS):
            _eliminate(routine, a, [(i, j) for i in rows], j, lambda k, column: a[k, column])
        pivots[j] = pivot_row = _pivot_row(routine, a, j, m)
        # A gather and a scatter take half the time of selects over each row that a lane picks.
        with routine.skip_unless(apply("ne", pivot_row, j)):
            for k in routine.range(0, n):
                a[pivot_row, k], a[j, k] = a[j, k], a[pivot_row, k]
        # As in LAPACK, a zero pivot stays in U, and the column below it is not divided.
        reciprocal = select(abs(a[j, j]) < np.finfo(matrix.dtype).tiny, 1, 1 / a[j, j])
        for columns in routine.blocks(j + 1, n, _SUMS):
            _eliminate(routine, a, [(j, c) for c in columns], j, lambda k, column: a[k, column])
        for i in routine.range(j + 1, m):
            a[i, j] *= reciprocal
    return [a.result(), pivots.result()]


def _pivot_row(routine: Routine, a: Mutable, j: Node, m: int) -> Node:
    """Return the first row from j on whose entry in column j is largest in magnitude."""

    def keep_larger(i: Node, largest: Node, row: Node) -> list[Node]:
        size = abs(a[i, j])
        return [select(size > largest, size, largest), select(size > largest, i, row)]

    return routine.fold(j + 1, m, [abs(a[j, j]), j], keep_larger)[1]


@rule("lu_pivots_to_permutation")
def _permutation_rule(eqn: JaxprEqn, pivots: Tensor) -> list[Tensor]:
    return map_stack(partial(_permutation, eqn.params["permutation_size"]), pivots, rank=1)


def _permutation(size: int, pivots: Tensor) -> list[Tensor]:
    """Return 0, 1, ... with entry j and entry `pivots[j]` exchanged, for each j in turn."""
    routine = Routine()
    order = routine.tabulate((size,), INDEX, lambda index: index[0])
    if 0 not in pivots.shape:
        for j in routine.range(0, pivots.shape[0]):
            i = apply("min", apply("max", pivots.at((j,)), 0), size - 1)  # an idle lane has any
            order[i], order[j] = order[j], order[i]
    return [order.result()]
