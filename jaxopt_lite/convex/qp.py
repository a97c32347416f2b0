"""A linear or quadratic program, with all its constraints as one list of rows."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.convex.scaled_matrix import ScaledMatrix
from jaxopt_lite.interface.result import Multipliers

SMALL = 16
"""Up to this many variables, arithmetic across the lanes of a batch beats LAPACK in each."""


class QP(NamedTuple):
    """Minimise `x'Px/2 + q'x` with `A_ub x <= b_ub`, `A_eq x = b_eq`, `lower <= x <= upper`.

    All are arrays of one float type, or `None` where there is no such part. `P` is positive
    semidefinite. `b_ub`, `lower` and `upper` may be infinite, and equal bounds fix a variable.
    """

    P: Array | None
    q: Array
    A_ub: Array | None = None
    b_ub: Array | None = None
    A_eq: Array | None = None
    b_eq: Array | None = None
    lower: Array | None = None
    upper: Array | None = None


class Point(NamedTuple):
    """Variables, and a multiplier for each row; or any two vectors of those lengths."""

    x: Array
    z: Array


@register_dataclass
@dataclass(frozen=True)
class RowForm:
    """Minimise `x'Px/2 + q'x` with `C x <= b`, where some rows hold with equality.

    The rows of `C` are `A_eq`, `A_ub`, `-I` for lower bounds and `I` for upper ones. A row is an
    equality, an inequality or, where its limit is infinite, neither. A fixed variable's lower row
    is an equality, and its upper row neither.

    Attributes:
        hessian: `P`, with its scale factors apart.
        general: Likewise `A`, the rows of `C` that are not bounds.
        b: The limits, with 0 for the infinite ones.
        finite: Which limits are finite.
        fixed: Which rows belong to a fixed variable.
        equalities: The number of rows of `A_eq`.
        sides: The sign of each block of bounds that the program has.
    """

    hessian: ScaledMatrix | None
    q: Array
    general: ScaledMatrix
    b: Array
    finite: Array
    fixed: Array
    equalities: int = field(metadata={"static": True})
    sides: tuple[int, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, qp: QP) -> "RowForm":
        """Stack the constraints, and symmetrise `P`."""
        n, dtype = qp.q.size, qp.q.dtype
        matrices = [A for A in (qp.A_eq, qp.A_ub) if A is not None]
        A = jnp.concatenate([jnp.zeros((0, n), dtype), *matrices])
        limits = (qp.b_eq, qp.b_ub, None if qp.lower is None else -qp.lower, qp.upper)
        b = jnp.concatenate([jnp.zeros(0, dtype), *(b for b in limits if b is not None)])
        equalities = 0 if qp.b_eq is None else qp.b_eq.size
        sides = tuple(sign for sign, b in ((-1, qp.lower), (1, qp.upper)) if b is not None)
        finite = (b != jnp.inf) | (jnp.arange(b.size) < equalities)
        fixed = jnp.zeros(b.size, bool)
        if len(sides) == 2:
            fixed = jnp.concatenate([fixed[: len(A)], jnp.tile(qp.lower == qp.upper, 2)])
        # An absent row must not disturb the scaling.
        general = ScaledMatrix(A, left=finite[: len(A)].astype(dtype))
        P = None if qp.P is None else ScaledMatrix(qp.P / 2 + qp.P.T / 2)
        return cls(P, qp.q, general, jnp.where(finite, b, 0), finite, fixed, equalities, sides)

    @property
    def P(self) -> Array | None:
        """A copy of `hessian` as a plain matrix."""
        return None if self.hessian is None else self.hessian.dense()

    @property
    def A(self) -> Array:
        """A copy of `general` as a plain matrix."""
        return self.general.dense()

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `A`."""
        return self.general.entries.shape

    def multiplied_out(self) -> "RowForm":
        """Put the scale factors into the matrices, which is quicker if no other lane has them."""
        hessian = None if self.hessian is None else ScaledMatrix(self.hessian.dense())
        return replace(self, hessian=hessian, general=ScaledMatrix(self.A))

    @property
    def equal(self) -> Array:
        """Which rows are equalities."""
        row = jnp.arange(self.b.size)
        if len(self.sides) < 2:
            return row < self.equalities
        return (row < self.equalities) | (self.fixed & (row < sum(self.shape)))

    @property
    def unequal(self) -> Array:
        """Which rows are inequalities."""
        return self.finite & ~self.fixed & (jnp.arange(self.b.size) >= self.equalities)

    def split(self, rows: Array) -> tuple[Array, list[Array]]:
        """Split a value per row into those of `A` and those of each side's bounds."""
        m, n = self.shape
        return rows[:m], [rows[m + k * n : m + (k + 1) * n] for k in range(len(self.sides))]

    def curvature(self, x: Array) -> Array:
        """Return `P x`."""
        return jnp.zeros_like(x) if self.hessian is None else self.hessian @ x

    def objective(self, x: Array) -> Array:
        """Return `x'Px/2 + q'x`."""
        return jnp.sum(x * (self.curvature(x) / 2 + self.q))

    def rows(self, x: Array) -> Array:
        """Return `C x`."""
        return jnp.concatenate([self.general @ x, *(sign * x for sign in self.sides)])

    def combine(self, z: Array) -> Array:
        """Return `C'z`."""
        general, bounds = self.split(z)
        signed = (sign * side for sign, side in zip(self.sides, bounds, strict=True))
        return sum(signed, self.general.T @ general)

    def dense(self) -> Array:
        """Return `C`."""
        identity = jnp.eye(self.q.size, dtype=self.q.dtype)
        return jnp.concatenate([self.A, *(sign * identity for sign in self.sides)])

    def violations(self, x: Array) -> Array:
        """Return by how much each row is broken."""
        excess = self.rows(x) - self.b
        broken = self.equal | (self.unequal & (excess > 0))
        return jnp.where(broken, jnp.abs(excess), 0)

    def onto_bounds(self, x: Array, active: Array | bool = False) -> Array:
        """Move `x` exactly onto the bounds that it breaks, and onto the `active` ones."""
        blocks = (self.split(rows)[1] for rows in (self.b, self.finite, self.fixed | active))
        for sign, limit, finite, held in zip(self.sides, *blocks, strict=True):
            x = jnp.where(finite & (held | (sign * x > limit)), sign * limit, x)
        return x

    def admissible(self, z: Array) -> Array:
        """Drop the multipliers of absent rows, and the negative ones of inequalities."""
        return jnp.where(self.equal | (self.unequal & ~(z <= 0)), z, 0)

    def by_side(self, z: Array) -> Array:
        """Give a fixed variable's multiplier to the bound that pushes, so that it is positive."""
        if len(self.sides) < 2:
            return z
        general, (lower, upper) = self.split(z)
        flip = lower < 0
        return jnp.concatenate(
            [general, jnp.where(flip, 0, lower), jnp.where(flip, upper - lower, upper)]
        )

    def multipliers(self, z: Array) -> Multipliers:
        """Name the parts of a value per row."""
        general, bounds = self.split(z)
        side, none = dict(zip(self.sides, bounds, strict=True)), jnp.zeros_like(self.q)
        eq, leq = general[: self.equalities], general[self.equalities :]
        return Multipliers(eq, leq, side.get(-1, none), side.get(1, none))

    def joined(self, multipliers: Multipliers) -> Array:
        """Undo `multipliers`."""
        side = {-1: multipliers.lower, 1: multipliers.upper}
        return jnp.concatenate([multipliers.eq, multipliers.leq, *(side[s] for s in self.sides)])
