"""`eliminate`: linear equalities removed by a basis of their null space."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.interface.inputs import as_array, is_traced, namespace, require_finite, solve_dtype
from jaxopt_lite.tracing.control import full_precision

# A singular value within this many roundings of the largest, per row or column, is zero.
_ROUNDINGS = 4


class Elimination(NamedTuple):
    """The solutions `point + basis @ z` of `A x = b`. Call it with `z` for that solution.

    Attributes:
        point: The solution of least norm.
        basis: Orthonormal columns that span the null space of `A`.
        pseudoinverse: A right inverse of `A` on its range.
    """

    point: Array
    basis: Array
    pseudoinverse: Array

    @full_precision
    def __call__(self, z: Any) -> Array:
        """Return the full variables."""
        return self.point + jnp.matmul(self.basis, _vector("z", z, self.basis.shape[1]))

    def reduce(self, x: Any) -> Array:
        """Return the `z` of the solution nearest to `x`: a start for the reduced problem."""
        with_x = _vector("x", x, len(self.point)).astype(self.point.dtype) - self.point
        return (self.basis * with_x[:, None]).sum(axis=0)

    def multipliers(self, gradient: Any) -> Array:
        """Return `y` with `gradient + A'y = 0`, given the objective's gradient at its minimum."""
        return -(self.pseudoinverse * jnp.asarray(gradient)[:, None]).sum(axis=0)


def _vector(name: str, value: Any, size: int) -> Any:
    vector = as_array(name, value)
    if vector.shape[:1] != (size,):
        raise ValueError(
            f"`{name}` must have shape {(size,)}, not {vector.shape}: `reduce` turns all the "
            "variables `x` into the free ones `z`."
        )
    return vector


@full_precision
def eliminate(A: Any, b: Any, *, rank: int | None = None) -> Elimination:
    """Parametrise the solutions of `A x = b`, so that a method without constraints applies.

    Args:
        A: The matrix. Its rows may depend on each other. That is judged to the rounding of
            their largest entries, so give the variables comparable units.
        b: The right-hand side.
        rank: The rank of `A`, which fixes the number of variables that remain. It is found if `A`
            is concrete. For a traced `A` it defaults to the number of rows.

    Returns:
        An `Elimination`, differentiable in `A` and `b`. If traced data contradict themselves or
        `rank`, its `point` is NaN, so that a solve with it ends `NONFINITE`.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> plane = jl.eliminate([[1, 1, 1]], [3])
        >>> result = jl.minimize(lambda z: jnp.sum(jnp.exp(plane(z))), plane.reduce([3, 0, 0]))
        >>> print(*(f"{x:.2f}" for x in plane(result.x)))
        1.00 1.00 1.00

    References:
        J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, 2006, section 15.3.
    """
    dtype = solve_dtype("A", A, b)
    A, b = as_array("A", A).astype(dtype), as_array("b", b).astype(dtype)
    if A.ndim != 2 or b.shape != A.shape[:1]:
        raise ValueError(
            f"`A` must be a matrix with a row for each entry of `b`, not {A.shape} for {b.shape}."
        )
    require_finite("A", A)
    require_finite("b", b)
    xp, (m, n), eps = namespace(A), A.shape, np.finfo(dtype).eps
    fixed = lax.stop_gradient(A) if is_traced(A) else A
    sizes = xp.abs(fixed).max(axis=1, initial=0)
    sizes = xp.where(sizes > 0, sizes, 1)[:, None]  # a row's units must not decide the rank
    left, values, right = xp.linalg.svd(xp.where(xp.isfinite(fixed), fixed / sizes, 0))
    found = xp.sum(values > _ROUNDINGS * max(m, n) * eps * values.max(initial=0))
    if rank is None:
        rank = min(m, n) if is_traced(A) else int(found)
    if not isinstance(rank, int | np.integer) or not 0 <= rank <= min(m, n):
        raise ValueError(f"`rank` must be a whole number from 0 to {min(m, n)}, not {rank!r}.")

    # The singular vectors only set up coordinates. In them `A` enters smoothly, even where
    # singular values coincide.
    rows, span, null = (left[:, :rank] / sizes).T, right[:rank].T, right[rank:].T
    if not is_traced(found) and found != rank:
        raise ValueError(f"`rank` is {rank}, but `A` has rank {found}: leave `rank` out.")
    inverse = span @ xp.linalg.solve(rows @ A @ span, rows)
    xp = namespace(A, b)
    point = xp.matmul(inverse, b)
    error = xp.abs(xp.matmul(A, point) - b) / sizes[:, 0]
    consistent = xp.all(error <= eps**0.6 * xp.abs(point).sum())
    if not is_traced(consistent) and not consistent:
        raise ValueError("`A x = b` has no solution: rows of `A` depend on others, but not in `b`.")
    point = xp.where(consistent & (found == rank), point, np.nan).astype(dtype)
    return Elimination(point, null - inverse @ (A @ null), inverse)
