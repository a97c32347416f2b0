"""A semidefinite program as the driver and the interior-point method see it.

A `Point` holds `X` as `x`, and as `z` the multipliers of `<A[i], X> = b[i]`. The dual slack is
`S = C + sum(z[i] A[i])`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.convex import complementarity
from jaxopt_lite.convex.cone import Blocks, symmetric
from jaxopt_lite.convex.method import ConvexProblem
from jaxopt_lite.convex.optimality import ROUNDING, Errors, certificate_error, peak
from jaxopt_lite.convex.qp import Point
from jaxopt_lite.convex.results import ConvexResult
from jaxopt_lite.convex.scaling import Scaling, power_of_two
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.interface.layout import Layout
from jaxopt_lite.interface.result import Multipliers
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.tracing.control import all_finite, full_precision

_RUIZ_PASSES = 5  # each halves the exponent of the imbalance
# Sums whose terms all vanish are judged against this fraction of the largest datum.
_FLOOR = 0.01


@register_dataclass
@dataclass(frozen=True)
class SemidefiniteProblem(ConvexProblem):
    """A scaled program, with `C` and each row of `A` flat.

    Attributes:
        mixing: Combinations of the rows that are orthonormal, and 0 where the rows are dependent.
        conflict: The part of `b` that dependent rows cannot match.
        barrier: The weight of the barrier `-log det X`, if there is one.
        layout: The user's structure of `C`.
    """

    result_type: ClassVar = ConvexResult

    C: Array
    A: Array
    b: Array
    mixing: Array
    conflict: Array
    scaling: Scaling
    barrier: Array | None
    layout: Layout = field(metadata={"static": True})

    @property
    def blocks(self) -> Blocks:
        """The blocks as stored: by rising order."""
        return Blocks(tuple(sorted(n for n, _ in self.layout.shapes)))

    @property
    def dtype(self) -> Any:
        """The float type of the solve."""
        return self.C.dtype

    @property
    def workspace(self) -> int:
        """The scaled rows and their factors."""
        return 3 * self.A.size

    def validate(self) -> Array:
        """Refuse data that are not finite."""
        valid = all_finite((self.C, self.A, self.b, self.barrier))
        return first_status((~valid, Status.INVALID_INPUT))

    def slack(self, z: Array) -> Array:
        """Return `S`."""
        return self.C + z @ self.A

    def origin(self) -> Point:
        """Return zeros."""
        return Point(jnp.zeros_like(self.C), jnp.zeros_like(self.b))

    def without_cost(self, condition: Array) -> "SemidefiniteProblem":
        """Drop `C` if `condition` holds."""
        return replace(self, C=jnp.where(condition, 0, self.C))

    def value(self, x: Array) -> Array:
        """Return the user's objective."""
        return self.C @ x / self.scaling.cost

    def assess(self, point: Point) -> tuple[Point, Errors]:
        """Measure feasibility of both programs, and the gap between them."""
        data, (X, z) = lax.stop_gradient((self, point))
        S, blocks = data.slack(z), self.blocks
        rows = jnp.abs(data.b) + jnp.abs(data.A) @ jnp.abs(X) + _FLOOR
        indefinite = jnp.maximum(-blocks.least_eigenvalue(X), 0) / (peak(X) + _FLOOR)
        violation = jnp.maximum(peak((data.A @ X - data.b) / rows), peak(indefinite))
        if data.barrier is None:
            terms = peak(jnp.abs(data.C) + jnp.abs(z) @ jnp.abs(data.A)) + _FLOOR
            dual = jnp.maximum(-blocks.least_eigenvalue(S), 0) / terms
            objectives = jnp.abs(data.C) @ jnp.abs(X) + jnp.abs(data.b) @ jnp.abs(z) + _FLOOR
            gaps = jnp.stack([X @ S, data.C @ X + data.b @ z]) / objectives
            error = peak(jnp.append(gaps, dual))
        else:
            error = peak((X - complementarity.project(data, Point(X, z))) / (peak(X) + _FLOOR))
        return point, Errors(violation, jnp.maximum(violation, error))

    def doubts(self, certificate: Point) -> Array:
        """Judge a semidefinite ray with `A X = 0`, and multipliers with `sum(z[i] A[i]) >= 0`."""
        data, (X, z) = lax.stop_gradient((self, certificate))
        size, negative = jnp.abs(data.A), -self.blocks.least_eigenvalue(z @ data.A)
        ray = certificate_error(jnp.abs(data.A @ X), size @ jnp.abs(X), data.C * X)
        return jnp.stack([ray, certificate_error(negative, jnp.abs(z) @ size, data.b * z)])

    def unravel(self, x: Array) -> Any:
        """Return `X` in the user's units and structure."""
        return self._shaped(self.scaling.columns * x)

    def report(self, solution: Solution) -> dict[str, Any]:
        """Undo the scaling. The multiplier of the cone, `S`, is reported as `lower`."""
        (X, z), (columns, rows, cost) = self.parts(solution.point), self.scaling
        S = self.slack(z) / (cost * columns)
        indefinite = -self.blocks.least_eigenvalue(lax.stop_gradient(columns * X))
        return {
            "x": self.unravel(X),
            "fun": self.value(X),
            "violation": jnp.maximum(peak((self.A @ X - self.b) / rows), indefinite),
            "multipliers": Multipliers(
                z * rows / cost, z[:0], self._shaped(S), self._shaped(jnp.zeros_like(S))
            ),
        }

    def conditions(self, point: Array, solution: Solution) -> Array:
        """Return `X S = barrier I`, symmetrised, and the equalities."""
        return jnp.concatenate(complementarity.residuals(self, self.parts(point)))

    def solve_linearized(
        self, conditions: Callable[[Array], Array], point: Array, rhs: Array
    ) -> Array:
        """Solve in the eigenvectors that `X` and `S` share."""
        return jnp.concatenate(complementarity.solve(self, self.parts(point), self.parts(rhs)))

    def _shaped(self, flat: Array) -> Any:
        shapes = self.layout.shapes
        stored = Layout.of([jax.ShapeDtypeStruct(s, bool) for s in sorted(shapes)]).unravel(flat)
        by_position = dict(zip(_storage_order(shapes), stored, strict=True))
        return self.layout.treedef.unflatten(by_position[i] for i in range(len(shapes)))


def _storage_order(shapes: tuple[tuple[int, ...], ...]) -> list[int]:
    return sorted(range(len(shapes)), key=lambda position: shapes[position])


@partial(jax.jit, static_argnames="layout")
@full_precision
def prepare(
    data: tuple[list[Array], list[Array], Array], smoothing: Array | None, layout: Layout
) -> SemidefiniteProblem:
    """Flatten, symmetrise and scale a program, and find the rank of its rows."""
    (costs, rows, b), order = data, _storage_order(layout.shapes)
    C = jnp.concatenate([symmetric(costs[i]).ravel() for i in order])
    A = jnp.hstack([symmetric(rows[i]).reshape(b.size, costs[i].size) for i in order])
    blocks = Blocks(tuple(len(costs[i]) for i in order))
    scaling = _find_scaling(blocks, *lax.stop_gradient((C, A, b)))
    columns, factors, cost = scaling
    C, A, b = cost * columns * C, factors[:, None] * A * columns[None, :], factors * b

    finite = lax.stop_gradient(jnp.where(jnp.isfinite(A), A, 0))
    padded = jnp.pad(finite, ((0, 0), (0, max(0, b.size - C.size))))
    left, values, _ = jnp.linalg.svd(padded, full_matrices=False)
    ranked = values > 4 * ROUNDING * jnp.finfo(b.dtype).eps * jnp.max(values, initial=0)
    mixing = jnp.where(ranked, 1 / values, 0)[:, None] * left.T
    conflict = left @ jnp.where(ranked, 0, lax.stop_gradient(b) @ left)
    barrier = None if smoothing is None else cost * smoothing
    return SemidefiniteProblem(C, A, b, mixing, conflict, scaling, barrier, layout)


def _find_scaling(blocks: Blocks, C: Array, A: Array, b: Array) -> Scaling:
    """Equilibrate the rows and, by `D X D` with a diagonal `D`, the entries."""

    def congruence(heights: Array) -> Array:
        factors = power_of_two(heights.max(axis=0) ** -0.5 * 2**0.5)
        return jnp.outer(factors, factors)

    def row_factors(columns: Array) -> Array:
        return 1 / jnp.max(jnp.abs(A) * columns[None, :], axis=1)

    columns = jnp.ones_like(C)
    for _ in range(_RUIZ_PASSES):
        scaled = power_of_two(row_factors(columns))[:, None] * jnp.abs(A) * columns[None, :]
        columns *= blocks.map(congruence, jnp.max(scaled, axis=0, initial=0))
    rows = row_factors(columns)
    length = power_of_two(peak(jnp.where(rows < jnp.inf, rows * b, 0)))
    rows = power_of_two(jnp.where(rows < jnp.inf, rows / length, 1 / jnp.abs(b)))
    return Scaling(length * columns, rows, power_of_two(1 / peak(length * columns * C)))
