"""Eigenvalues and singular values, by Jacobi's rotations.

A pair that passes its test is left as it is to the bit. So once a sweep has rotated nothing in a
lane, the sweeps that other lanes still need change nothing there.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from jaxopt_lite.backends.kernel.graph import BOOL, Node, UnsupportedError, apply, constant, select
from jaxopt_lite.backends.kernel.memory import Index
from jaxopt_lite.backends.kernel.routine import Mutable, Routine
from jaxopt_lite.backends.kernel.tensor import Shape, Tensor
from jaxopt_lite.backends.rules.arithmetic import is_finite, is_nan
from jaxopt_lite.backends.rules.householder import (
    identity_matrix,
    orthogonal_factor,
    power_of_two_near,
    triangularize,
)
from jaxopt_lite.backends.rules.registry import rule
from jaxopt_lite.backends.rules.sorting import ascending_order, descending_order, swap_axes, take
from jaxopt_lite.backends.rules.stacks import map_stack

# Twice the limit of LAPACK's gesvj, which also reorders the columns. About 10 are usual.
_MAX_SWEEPS = 60


class _Rotation(NamedTuple):
    """A plane rotation, in the lanes where it `is_needed`."""

    is_needed: Node
    tangent: Node

    @classmethod
    def diagonalizing(cls, pp: Node, qq: Node, pq: Node, is_needed: Node) -> "_Rotation":
        """Return the lesser rotation that makes a symmetric 2 by 2 matrix diagonal.

        t = sign(z) / (|z| + sqrt(1 + z^2)), z = (qq - pp) / 2 pq. Golub & Van Loan, 8.5.2.
        """
        z = (qq - pp) / (2 * pq)
        root = select(abs(z) * np.finfo(z.dtype).eps > 1, abs(z), apply("sqrt", 1 + z * z))
        return cls(is_needed, 1 / (z + apply("copysign", root, z)))

    def rotate_rows(self, routine: Routine, a: Mutable, p: Node, q: Node) -> None:
        """Replace the rows x, y by c x - s y, s x + c y.

        Rutishauser's form, with 1 - c = s tan(angle / 2), loses nothing where c rounds to 1.
        """
        secant = apply("sqrt", 1 + self.tangent * self.tangent)
        sine, half = self.tangent / secant, self.tangent / (1 + secant)
        for k in routine.range(0, a.shape[1]):
            x, y = a[p, k], a[q, k]
            a[p, k] = select(self.is_needed, x - sine * (y + half * x), x)
            a[q, k] = select(self.is_needed, y + sine * (x - half * y), y)


def _sweeps(
    routine: Routine, n: int, rotation_of: Callable[[Node, Node], _Rotation]
) -> Iterator[tuple[Node, Node, _Rotation]]:
    """Loop over the pairs p < q that need a rotation, row by row, until none does."""
    if n < 2:
        return
    has_rotated = routine.tabulate((), BOOL, lambda _: True)
    for _ in routine.repeat(lambda: has_rotated[()], _MAX_SWEEPS):
        has_rotated[()] = False
        for p in routine.range(0, n):
            for q in routine.range(p + 1, n):
                rotation = rotation_of(p, q)
                has_rotated[()] |= rotation.is_needed
                with routine.skip_unless(rotation.is_needed):
                    yield p, q, rotation


def _scaled(
    routine: Routine, shape: Shape, dtype: np.dtype, entry: Callable[[Index], Node]
) -> tuple[Mutable, Node]:
    """Return a matrix with its largest entry near 1, and the scale. Both are NaN unless finite."""
    a, largest = routine.tabulate(shape, dtype, entry), routine.tabulate((), dtype, lambda _: 0)
    if 0 in shape:
        return a, constant(1, dtype)
    for index in routine.indices(shape):
        largest[()] = apply("max", largest[()], abs(a[index]))
    scale = select(is_finite(largest[()]), power_of_two_near(largest[()]), np.nan)
    for index in routine.indices(shape):
        a[index] *= 1 / scale
    return a, scale


def _nan_with(scale: Node, x: Tensor) -> Tensor:
    return x.map(lambda entry: select(is_nan(scale), np.nan, entry))


def _require_all(eqn: JaxprEqn, count: int) -> None:
    if eqn.params["subset_by_index"] not in (None, (0, count)):
        raise UnsupportedError(f"it has no `{eqn.primitive.name}` of a part of the spectrum")


@rule("eigh")
def _eigh_rule(eqn: JaxprEqn, matrix: Tensor) -> list[Tensor]:
    _require_all(eqn, matrix.shape[-1])
    return map_stack(partial(_eigh, lower=eqn.params["lower"]), matrix)


def _eigh(matrix: Tensor, lower: bool) -> list[Tensor]:
    """Return V and the ascending w of A = V diag(w) V'. Golub & Van Loan, Algorithm 8.5.3."""
    routine, n, dtype = Routine(), matrix.shape[0], matrix.dtype
    eps, ends = np.finfo(dtype).eps, ("max", "min") if lower else ("min", "max")
    a, scale = _scaled(routine, (n, n), dtype, lambda i: matrix.at([apply(e, *i) for e in ends]))
    vectors = identity_matrix(routine, (n, n), dtype)

    def rotation_of(p: Node, q: Node) -> _Rotation:
        # Demmel & Veselic's relative test, with a floor for a diagonal of zeros.
        size = apply("max", apply("sqrt", abs(a[p, p] * a[q, q])), eps)
        return _Rotation.diagonalizing(a[p, p], a[q, q], a[p, q], abs(a[p, q]) > eps * size)

    for p, q, rotation in _sweeps(routine, n, rotation_of):
        pp, qq, pq = a[p, p], a[q, q], a[p, q]
        rotation.rotate_rows(routine, vectors, p, q)
        rotation.rotate_rows(routine, a, p, q)
        a[p, p] = select(rotation.is_needed, pp - rotation.tangent * pq, pp)
        a[q, q] = select(rotation.is_needed, qq + rotation.tangent * pq, qq)
        a[p, q] = a[q, p] = select(rotation.is_needed, 0, pq)
        for k in routine.range(0, n):
            a[k, p], a[k, q] = a[p, k], a[q, k]
    values = routine.tabulate((n,), dtype, lambda i: a[i[0], i[0]] * scale).result()
    order = ascending_order(values)
    return [_nan_with(scale, swap_axes(take(vectors.result(), order), 0, 1)), take(values, order)]


@rule("svd")
def _svd_rule(eqn: JaxprEqn, matrix: Tensor) -> list[Tensor]:
    _require_all(eqn, min(matrix.shape[-2:]))

    def svd(matrix: Tensor) -> list[Tensor]:
        is_tall = matrix.shape[0] > matrix.shape[1]
        wide = swap_axes(matrix, 0, 1) if is_tall else matrix
        values, *vectors = _svd(wide, eqn.params["compute_uv"], eqn.params["full_matrices"])
        if not vectors:
            return [values]
        u, v = reversed(vectors) if is_tall else vectors
        return [values, u, swap_axes(v, 0, 1)]

    return map_stack(svd, matrix)


def _svd(matrix: Tensor, compute_uv: bool, full_matrices: bool) -> list[Tensor]:
    """Return the descending s, then U and V, of A = U diag(s) V', which is not tall.

    Rotations U' make the rows of A orthogonal, and s is their lengths. Golub & Van Loan, 8.6.4.
    """
    routine, (m, n), dtype = Routine(), matrix.shape, matrix.dtype
    a, scale = _scaled(routine, (m, n), dtype, matrix.at)
    rotated = [a, identity_matrix(routine, (m, m), dtype)] if compute_uv else [a]
    eps = np.finfo(dtype).eps

    def dot(p: Node, q: Node) -> Node:
        return routine.sum(0, n, dtype, lambda k: a[p, k] * a[q, k])

    def rotation_of(p: Node, q: Node) -> _Rotation:
        # The test of LAPACK's gesvj. A floor stops a dependent row, which shrinks at each sweep.
        pp, qq, pq = dot(p, p), dot(q, q), dot(p, q)
        is_oblique = abs(pq) > n**0.5 * eps * apply("sqrt", pp) * apply("sqrt", qq)
        return _Rotation.diagonalizing(pp, qq, pq, is_oblique & (apply("min", pp, qq) > eps**4))

    for p, q, rotation in _sweeps(routine, m, rotation_of):
        for array in rotated:
            rotation.rotate_rows(routine, array, p, q)
    lengths = routine.tabulate((m,), dtype, lambda i: apply("sqrt", dot(i[0], i[0]))).result()
    order = descending_order(lengths)
    values = take(lengths, order).map(lambda length: length * scale)
    if not compute_uv:
        return [values]
    scaled_v, u = (swap_axes(take(array.result(), order), 0, 1) for array in rotated)
    # V diag(s) = Q R has a diagonal R, and Q is orthonormal even where s is 0.
    packed, taus = triangularize(scaled_v)
    (v,) = orthogonal_factor(n if full_matrices else m, packed, taus)
    signs = Tensor.tabulate((m, m), dtype, lambda i: packed.at((i[1], i[1])))
    u = u.map(lambda entry, sign: select(sign < 0, -entry, entry), signs)
    return [values, _nan_with(scale, u), _nan_with(scale, v)]
