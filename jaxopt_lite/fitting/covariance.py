"""The covariance of fitted parameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.linalg.gram_schmidt import regular_inverse, triangularize, with_diagonal
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt, stable_norm


class Spread(NamedTuple):
    """`(J'J)^-1 = root root'`, in units in which the `columns` of `J` have norm 1.

    Attributes:
        null: The directions in which `J` does not change, as columns; the others are 0.
        idle: The parameters that do nothing over their whole range.
    """

    root: Array
    null: Array
    columns: Array
    fixed: Array
    idle: Array

    @classmethod
    def of(cls, factor: Array, columns: Array, box: Box | None, misfit: Array) -> "Spread":
        """Invert the normalised factor of `[J r]`, where `|r|` is `misfit`."""
        return cls.leading(factor, columns, box, misfit)[0]

    @classmethod
    def leading(
        cls, factor: Array, columns: Array, box: Box | None, misfit: Array
    ) -> tuple["Spread", Array]:
        """Do so for as many leading parameters as there are `columns`, with the others held.

        Also returns the factor without those that are fixed or idle.
        """
        n = len(columns)
        fixed = idle = jnp.zeros(n, bool)
        if box is not None:
            fixed, idle = _left_out(box, columns, misfit)
            out = jnp.pad(fixed | idle, (0, len(factor) - n))
            kept = jnp.where(jnp.append(out, True)[None, :], 0, factor)
            factor = with_diagonal(kept, out.astype(factor.dtype))
        inverse, dependent = regular_inverse(factor[:n, :n])
        root, null = (inverse * part[None, :] for part in (~dependent, dependent))
        return cls(root, null, columns, fixed, idle), factor

    @classmethod
    def along(
        cls, normals: Array, factor: Array, columns: Array, box: Box | None
    ) -> tuple["Spread", Array]:
        """Return `Z (Z'J'JZ)^-1 Z'`, where `Z` spans the null space of the rows `normals`.

        With the projector `P = ZZ'` that is `P (P J'J P + I - P)^-1 P`. The second value is the
        number of independent rows.
        """
        fixed = jnp.zeros(columns.shape, bool) if box is None else box.lower == box.upper
        normals = jnp.where(fixed[None, :], 0, normals)
        # A parameter that enters only the constraints takes its unit from them.
        lengths = stable_norm(safe_divide(normals, columns[None, :]))
        implied = stable_norm(safe_divide(normals, lengths[:, None], normals).T)
        columns = jnp.where(columns > 0, columns, implied)
        basis, rank = _orthonormal(safe_divide(normals, columns[None, :]))
        across = basis.T @ basis + jnp.diag(fixed.astype(basis.dtype))
        tangent = jnp.eye(len(columns), dtype=basis.dtype) - across
        rows = jnp.concatenate([factor[:, :-1] @ tangent, across])
        stacked = triangularize(jnp.pad(rows.T, ((0, 1), (0, 0))), unroll=False)
        inverse, dependent = regular_inverse(stacked[:, :-1])
        root, null = (tangent @ (inverse * part[None, :]) for part in (~dependent, dependent))
        return cls(root, null, columns, fixed, jnp.zeros_like(fixed)), rank

    def joined(self, coupling: Array, others: "Spread", columns: Array) -> "Spread":
        """Append the parameters that were held, whose spread is that of the Schur complement.

        `[R S; 0 R0]` has the inverse `[R^-1, -R^-1 S R0^-1; 0, R0^-1]`, for the `coupling` `S`,
        in which the others' columns had the norms `columns`.
        """
        ratio = jnp.where(others.fixed | others.idle, 0, safe_divide(columns, others.columns))

        def joined(own: Array, theirs: Array) -> Array:
            above = -self.root @ (coupling @ (ratio[:, None] * theirs))
            return jnp.block([[own, above], [jnp.zeros_like(coupling.T), theirs]])

        vectors = (jnp.concatenate(pair) for pair in zip(self[2:], others[2:], strict=True))
        return Spread(joined(self.root, others.root), joined(self.null, others.null), *vectors)

    def stderr(self, deviation: Array) -> Array:
        """Return the standard errors for noise of this size.

        A parameter cannot be identified if it is idle, or if its column lies in the span of the
        others. Its error is infinite, and the others keep their values. A fixed one's is 0.
        """
        null = jnp.abs(self.null)
        involved = null > jnp.finfo(null.dtype).eps ** 0.5 * jnp.max(null, axis=0, keepdims=True)
        stderr = self._units(deviation) * safe_sqrt(jnp.sum(self.root * self.root, axis=1))
        unknown = jnp.any(involved, axis=1) | self.idle | ~jnp.isfinite(deviation + stderr)
        return jnp.where(unknown & ~self.fixed, jnp.inf, stderr)

    def covariance(self, deviation: Array) -> tuple[Array, Array]:
        """Return `deviation^2 (J'J)^-1`, infinite beside what is unidentified, and `stderr`."""
        units, stderr = self._units(deviation), self.stderr(deviation)
        cov = units[:, None] * (self.root @ self.root.T) * units[None, :]
        return with_unidentified(cov, stderr, self.fixed), stderr

    def scaled_root(self, deviation: Array) -> Array:
        """Return a root of the covariance that is finite beside what is unidentified too."""
        return jnp.where(self.idle, 0, self._units(deviation))[:, None] * self.root

    def _units(self, deviation: Array) -> Array:
        usable = jnp.isfinite(deviation) & ~self.fixed
        return safe_divide(jnp.where(usable, deviation, 0), self.columns)


def with_unidentified(cov: Array, stderr: Array, fixed: Array) -> Array:
    """Make the rows and columns infinite where `stderr` is, but beside a `fixed` parameter."""
    unknown = stderr == jnp.inf
    lost = (unknown[:, None] | unknown[None, :]) & ~(fixed[:, None] | fixed[None, :])
    return jnp.where(lost, jnp.inf, cov)


def _left_out(box: Box, columns: Array, misfit: Array) -> tuple[Array, Array]:
    width = box.upper - box.lower
    return width == 0, columns * width < jnp.finfo(columns.dtype).eps * misfit


def _orthonormal(rows: Array) -> tuple[Array, Array]:
    """Return orthonormal rows with the same span, 0 for a dependent one, and their number."""
    rows = safe_divide(rows, stable_norm(rows)[:, None])
    factor = triangularize(jnp.pad(rows, ((0, 1), (0, 0))), unroll=False)
    inverse, dependent = regular_inverse(factor[:, :-1])
    return (inverse * ~dependent[None, :]).T @ rows, jnp.sum(~dependent)
