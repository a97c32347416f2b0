"""The QR factorization by Householder reflections H = I - tau v v', with LAPACK's signs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.kernel.graph import (
    INDEX,
    Node,
    UnsupportedError,
    apply,
    bitcast,
    constant,
    convert,
    select,
)
from jaxopt_lite.backends.kernel.memory import Index
from jaxopt_lite.backends.kernel.routine import Mutable, Routine
from jaxopt_lite.backends.kernel.tensor import Tensor
from jaxopt_lite.backends.rules.registry import result, rule, shape_of
from jaxopt_lite.backends.rules.stacks import map_stack

# The columns that one loop reflects. Their sums share the loads of v, and overlap in time.
_COLUMNS = 4


@rule("qr")
def _qr(eqn: JaxprEqn, matrix: Tensor) -> list[Tensor]:
    if eqn.params["pivoting"]:
        raise UnsupportedError("it has no QR factorization with pivoting")
    packed, taus = map_stack(triangularize, matrix)
    # Q has loops of its own, so that they are dropped if nothing reads it.
    (q,) = map_stack(partial(orthogonal_factor, shape_of(eqn)[-1]), packed, taus)

    def upper(index: Index) -> Node:
        return select(constant(index[-2], INDEX) <= index[-1], packed.at(index), 0)

    return [q, result(eqn, upper, 1)]


def triangularize(matrix: Tensor) -> list[Tensor]:
    """Return R with each v below its diagonal, and each tau. Golub & Van Loan, Algorithm 5.2.1."""
    routine, (m, n) = Routine(), matrix.shape
    a, taus = routine.copy(matrix), routine.empty((min(m, n),), matrix.dtype)
    if 0 not in matrix.shape:
        for j in routine.range(0, min(m, n)):
            taus[j] = tau = _make_reflector(routine, a, j)
            _reflect(routine, a, j, j + 1, tau, a.__getitem__)
    return [a.result(), taus.result()]


def orthogonal_factor(width: int, packed: Tensor, taus: Tensor) -> list[Tensor]:
    """Return the first columns of Q = H_0 H_1 ..., last factor first. Golub & Van Loan, 5.1.6."""
    routine, (count,) = Routine(), taus.shape
    q = identity_matrix(routine, (packed.shape[0], width), packed.dtype)
    if count:
        for step in routine.range(0, count):
            j = count - 1 - step
            _reflect(routine, q, j, j, taus.at((j,)), packed.at)
    return [q.result()]


def identity_matrix(routine: Routine, shape: tuple[int, int], dtype: Any) -> Mutable:
    """Return an array that starts with ones on its diagonal, and zeros elsewhere."""
    return routine.tabulate(shape, dtype, lambda index: convert(apply("eq", *index), dtype))


def power_of_two_near(size: Node) -> Node:
    """Return a scale to divide by without rounding. Neither it nor its reciprocal is denormal."""
    tiny, bits = np.finfo(size.dtype).tiny, f"i{size.dtype.itemsize}"
    exponent = bitcast(size, bits) & bitcast(constant(np.inf, size.dtype), bits)
    return apply("min", apply("max", bitcast(exponent, size.dtype), tiny), 1 / tiny)


def _make_reflector(routine: Routine, a: Mutable, j: Node) -> Node:
    """Replace x = a[j:, j] by beta and v[1:], where H x = beta e_0, and return tau.

    beta = -sign(x_0) |x|, v = (x - beta e_0) / (x_0 - beta), tau = 1 - x_0 / beta. LAPACK's larfg.
    """
    m, head = a.shape[0], a[j, j]
    zero = constant(0, head.dtype)
    (tail,) = routine.fold(j + 1, m, [zero], lambda i, top: [apply("max", top, abs(a[i, j]))])
    scale = power_of_two_near(apply("max", tail, abs(head)))  # keeps the squares in range

    def x(i: Node) -> Node:
        return a[i, j] * (1 / scale)

    alpha, norm = x(j), apply("sqrt", routine.sum(j, m, head.dtype, lambda i: x(i) * x(i)))
    beta, is_identity = -apply("copysign", norm, alpha), apply("eq", tail, 0)
    a[j, j] = select(is_identity, head, beta * scale)
    for i in routine.range(j + 1, m):
        a[i, j] = x(i) * select(is_identity, 0, 1 / (alpha - beta))
    return select(is_identity, 0, (beta - alpha) / beta)


def _reflect(
    routine: Routine, a: Mutable, j: Node, first: Node, tau: Node, packed: Callable[[Index], Node]
) -> None:
    """Subtract tau v (v' a) from a[j:, first:], where v is 1 and then column j of `packed`."""
    m, n = a.shape
    for columns in routine.blocks(first, n, _COLUMNS):

        def add_row(i: Node, *sums: Node, columns: Any = columns) -> list[Node]:
            return [s + packed((i, j)) * a[i, c] for s, c in zip(sums, columns, strict=True)]

        products = routine.fold(j + 1, m, [a[j, c] for c in columns], add_row)
        # The identity must not spread a NaN through a column.
        weights = [select(apply("eq", tau, 0), 0, tau * product) for product in products]
        _subtract_from_row(a, j, columns, weights)
        for i in routine.range(j + 1, m):
            _subtract_from_row(a, i, columns, [packed((i, j)) * weight for weight in weights])


def _subtract_from_row(a: Mutable, i: Node, columns: Any, amounts: list[Node]) -> None:
    values = [a[i, c] - amount for c, amount in zip(columns, amounts, strict=True)]
    for c, value in zip(columns, values, strict=True):
        a[i, c] = value
