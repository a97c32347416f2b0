"""The least-squares problem, as the methods see it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import SMALL_WORKSPACE, Problem, Solution
from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.fitting.linear_model import LinearModel, linearize
from jaxopt_lite.fitting.losses import ROBUST, Weighted, robust
from jaxopt_lite.fitting.results import LeastSquaresResult
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.interface.result import Result
from jaxopt_lite.interface.status import Status, first_status
from jaxopt_lite.linalg.gram_schmidt import UNROLLED, normalised_factor, regular_inverse
from jaxopt_lite.linalg.linearized import generalized_inverse, solve_by_inverse, solve_symmetric
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.tracing.control import all_finite
from jaxopt_lite.tracing.program import Program, is_inexact
from jaxopt_lite.tracing.rounding import rounding_error

# Up to so many leaves get a derivative each. The time to trace these grows as the square.
_LEAVES = 48


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class LeastSquares(Problem):
    """Minimise half the sum of the losses of the residuals, within a box.

    Attributes:
        function: The user's function.
        x0: The start, inside the box or not.
        box: The bounds, if any.
        f_scale: The residual at which a robust loss leaves the square.
        layout: The structure of the user's variables.
        arguments: How `function` takes the variables.
        loss: The name of the loss.
        matrix_free: Whether to work by Jacobian-vector products alone.
    """

    result_type: ClassVar[type[Result]] = LeastSquaresResult

    function: Program
    x0: Array
    box: Box | None
    f_scale: Array
    layout: Layout = field(metadata={"static": True})
    arguments: Layout = field(metadata={"static": True})
    loss: str = field(metadata={"static": True})
    matrix_free: bool = field(metadata={"static": True})

    @property
    def dtype(self) -> Any:
        """The float type of the solve."""
        return self.x0.dtype

    @property
    def workspace(self) -> int:
        """The size of the Jacobian with the residuals, twice, or of the vectors in its place."""
        width = 4 if self.matrix_free else self.layout.size + 1
        return 2 * width * Layout.of(self.function.output).size

    @property
    def is_small(self) -> bool:
        """Whether the factorizations are unrolled, and the function is plain arithmetic."""
        small = self.layout.size <= UNROLLED and self.workspace <= SMALL_WORKSPACE
        return small and not self.matrix_free and self.function.code.is_plain

    @property
    def start(self) -> Array:
        """The first trial point."""
        return self.x0 if self.box is None else self.box.move_inside(self.x0)

    def project(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        return x if self.box is None else self.box.project(x)

    @property
    def fixed(self) -> Array:
        """Which variables have equal bounds."""
        if self.box is None:
            return jnp.zeros(self.layout.size, bool)
        return jnp.asarray(self.box.lower == self.box.upper)

    def argument(self, arguments: Any) -> Any:
        """Return what `function` takes, given the variables."""
        return arguments

    def values(self, arguments: Any) -> Array:
        """Return the function's values as one real vector."""
        return as_real_vector(self.function(self.argument(arguments)), self.dtype)

    def weigh(self, values: Array) -> tuple[Weighted, Callable[[Array], Array]]:
        """Return the cost's weighted residuals, and the map from a change of values to theirs."""
        return self._with_loss(values, lambda change: change)

    def _with_loss(
        self, residuals: Array, whiten: Callable[[Array], Array]
    ) -> tuple[Weighted, Callable[[Array], Array]]:
        linear = self.loss == "linear"
        weighted = Weighted(residuals) if linear else robust(self.loss, residuals, self.f_scale)
        return weighted, lambda change: weighted.weigh(whiten(change))

    def values_at(self, x: Array) -> Array:
        """Return `values` for a flat `x`."""
        return self.values(self.arguments.unravel(x))

    def jacobian(self, x: Array) -> tuple[Array, list[Array]]:
        """Return the values, and their derivative in each variable as a row, in blocks."""
        code = self.function.code
        leaves, treedef = jax.tree.flatten(self.arguments.unravel(x))
        if not code.forward:
            return self.values_at(x), [jax.jacrev(self.values_at)(x).T]
        if len(leaves) > _LEAVES or code.has_loop or code.has_callback:
            rows, values = jax.jacfwd(lambda x: (self.values_at(x),) * 2, has_aux=True)(x)
            return values, [rows.T]

        # One leaf at a time, JAX skips every term that the leaf does not enter.
        values, linear = jax.linearize(lambda a: self.values(treedef.unflatten(a)), leaves)

        def rows_of(k: int) -> Array:
            def along(leaf: Array) -> Array:
                return linear([*leaves[:k], leaf, *leaves[k + 1 :]])

            if leaves[k].ndim == 0:
                return jax.jvp(along, (leaves[k],), (jnp.ones_like(leaves[k]),))[1][None, :]
            block = jax.jacfwd(along)(leaves[k])
            return block.reshape(len(block), leaves[k].size).T

        return values, [rows_of(k) for k in range(len(leaves))]

    def blank_model(self) -> LinearModel:
        """Return a placeholder for the linear model at the start."""
        return LinearModel.blank(self)

    def linearize(self, x: Array, ceiling: Array, origin: LinearModel) -> LinearModel:
        """Return the linear model at `x`, a trial point from `origin`; see `linearize`."""
        return linearize(self, x, ceiling)

    def rounding_error(self, x: Array, eliminated: Any = None) -> Array:
        """Bound the norm of the weighted residuals' error, from rounding `x` and the function."""
        return stable_norm(self.weigh(self.values_at(x))[1](self.value_errors(x)))

    def value_errors(self, x: Array) -> Array:
        """Bound the rounding error of each of `values`."""

        def spacing(leaf: Array) -> Array | None:
            return precision(x) / 2 * jnp.abs(leaf) if is_inexact(leaf) else None

        argument = self.argument(self.arguments.unravel(x))
        errors = rounding_error(self.function, argument, jax.tree.map(spacing, argument))
        return as_real_vector(errors, self.dtype)

    def data_size(self, weighted: Weighted) -> Array | float:
        """Return the norm of what the residuals are differences from, where that is known."""
        return 0.0

    @property
    def unit(self) -> Array | float:
        """A size of residual in which the cost can be formed without leaving the dtype's range."""
        return self.f_scale if self.loss in ROBUST else 1.0

    def relative_cost(self, x: Array) -> Array:
        """Return the objective over the square of `unit`."""
        weighted = self.weigh(self.values_at(x))[0]
        if weighted.cost is None:
            return jnp.sum((weighted.residuals * (1 / self.unit)) ** 2) / 2
        return weighted.cost

    def cost(self, x: Array) -> Array:
        """Return the objective."""
        return self.unit * (self.unit * self.relative_cost(x))

    def is_valid(self) -> Array:
        """Say whether the data, apart from the start, make sense."""
        valid = (self.f_scale > 0) & jnp.isfinite(self.f_scale)
        return valid if self.box is None else valid & self.box.is_valid()

    def validate(self) -> Array:
        """Flag what the entry point could not see in traced values."""
        return first_status(
            (~all_finite(self.x0), Status.NONFINITE), (~self.is_valid(), Status.INVALID_INPUT)
        )

    def unravel(self, x: Array) -> Any:
        """Give `x` the structure of the start."""
        return self.layout.unravel(x)

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the variables, the residuals and the cost."""
        x = solution.point
        residuals = jax.tree.map(
            lambda leaf: in_precision(leaf, self.dtype), self.function(self.arguments.unravel(x))
        )
        return {
            "x": self.unravel(x),
            "fun": residuals,
            "cost": self.cost(x),
            "_fixed": self.fixed,
            "_loss": jnp.asarray(["linear", *ROBUST].index(self.loss), jnp.int32),
            "_f_scale": self.f_scale,
        }

    def conditions(self, point: Array, solution: Solution) -> Array:
        """Return the cost's gradient. Its derivative is the full Hessian, not Gauss-Newton's."""
        gradient = partial(self.gradient, eliminated=solution.extra)
        if self.box is None:
            return gradient(point)
        return self.box.conditions(gradient, point, solution.point)

    def gradient(self, x: Array, eliminated: Any = None) -> Array:
        """Return that of `relative_cost`."""
        code = self.function.code
        # Forward mode also passes over a NaN of the model at an omitted point.
        forward = not code.reverse or (code.forward and x.size <= UNROLLED)
        return (jax.jacfwd if forward else jax.grad)(self.relative_cost)(x)

    def solve_linearized(
        self, conditions: Callable[[Array], Array], point: Array, rhs: Array
    ) -> Array:
        """Solve with the Hessian, in variables in which its Gauss-Newton part is the identity.

        In the user's variables the Hessian has the square of the Jacobian's condition number,
        and loses directions that the data do determine.
        """
        if self.matrix_free:
            return solve_symmetric(conditions, point, rhs)
        problem, x = lax.stop_gradient((self, point))
        basis, hessian, inverse = problem._inverse_hessian(x)
        moving = basis.T @ _images(conditions, point, basis)
        return basis @ solve_by_inverse(moving, hessian, inverse, basis.T @ rhs)

    def _inverse_hessian(self, x: Array) -> tuple[Array, Array, Array]:
        """Return a basis, and in it the Jacobian of `conditions` and its inverse."""
        basis = self._orthonormal_basis(x)
        conditions = partial(self.conditions, solution=Solution(x))
        hessian = basis.T @ _images(conditions, x, basis)
        scales = lax.rsqrt(jnp.maximum(jnp.abs(jnp.diagonal(hessian)), 1))
        return basis, hessian, generalized_inverse(hessian, scales)

    def _orthonormal_basis(self, x: Array) -> Array:
        """Return steps that change the residuals orthogonally, each by one `unit`."""
        values, blocks = self.jacobian(x)
        rows = jax.vmap(self.weigh(values)[1])(jnp.concatenate(blocks))
        if self.box is not None:
            rows = jnp.where(((x <= self.box.lower) | (x >= self.box.upper))[:, None], 0, rows)
        factor, norms = normalised_factor(jnp.concatenate([rows, rows[:1]]), self.is_small)
        return safe_divide(self.unit, norms[:-1], 1)[:, None] * regular_inverse(factor[:, :-1])[0]


def _images(function: Callable[[Array], Array], x: Array, directions: Array) -> Array:
    """Return the derivative along each column of `directions`, as a column."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,))[1], 1, 1)(directions)


def in_precision(array: Any, dtype: Any) -> Any:
    """Cast to the float type `dtype`, or to its complex counterpart."""
    return array.astype(jnp.result_type(dtype, jnp.complex64) if jnp.iscomplexobj(array) else dtype)


def as_real_vector(tree: Any, dtype: Any) -> Any:
    """Flatten a pytree. A complex leaf gives its real parts and then its imaginary parts."""
    parts = [(a.real, a.imag) if jnp.iscomplexobj(a) else a for a in jax.tree.leaves(tree)]
    return ravel(parts, dtype)
