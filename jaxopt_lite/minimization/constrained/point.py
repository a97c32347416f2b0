"""The functions and their derivatives at one point, as matrices or as products."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg import stagewise
from jaxopt_lite.linalg.cholesky import product
from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.probing import row_norms
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.minimization.lagrangian import expand, or_zero
from jaxopt_lite.tracing.control import all_finite
from jaxopt_lite.tracing.manual_axes import varying


class Point(NamedTuple):
    """A point with its multipliers `y`. The matrices are dense, `stagewise` or `None`.

    Attributes:
        objective_factor: In the Lagrangian: 1, or 0 while restoring feasibility.
        hessian: That of the Lagrangian.
    """

    x: Array
    y: Array
    objective_factor: Array
    value: Array
    gradient: Array
    constraints: Array
    jacobian: Any
    hessian: Any

    @classmethod
    def blank(cls, problem: Constrained, x: Array) -> "Point":
        """Return a point that knows only `x`."""
        n, m, zeros = x.size, problem.rows, partial(jnp.zeros, dtype=x.dtype)
        matrices: tuple[Any, Any]
        if problem.stages is not None:
            matrices = stagewise.blank(problem.stages.sizes, x.dtype)
        else:
            matrices = (None, None) if problem.matrix_free else (zeros((m, n)), zeros((n, n)))
        return cls(x, zeros(m), zeros(()), zeros(()), zeros(n), zeros(m), *matrices)


def evaluate(
    problem: Constrained, x: Array, objective_factor: Array, multipliers: Callable[[Array], Array]
) -> tuple[Point, Array]:
    """Return the point at `x` and whether it is finite. `multipliers` gives `y` from `c(x)`."""
    if problem.matrix_free:
        value, gradient = jax.value_and_grad(problem.request.objective)(x)
        constraints, vjp = jax.vjp(problem.constraints, x)
        y = multipliers(constraints)
        point = Point(x, y, objective_factor, value, gradient, constraints, None, None)
        return point, all_finite((point, vjp(varying(jnp.ones_like(y)))))
    if problem.stages is not None:
        y = multipliers(problem.constraints(x))
        found = problem.stages.expand(x, objective_factor, y, problem.modes)
    else:
        found = expand(
            problem.values, x, objective_factor, multipliers, problem.modes, problem.second_order
        )
        y = multipliers(found.constraints)
    point = Point(x, y, objective_factor, *found)
    return point, all_finite(point[:-1])


class Products(NamedTuple):
    """Products with the Jacobian `J`, its transpose and the Hessian `H`.

    The `abs_` ones multiply by the entries' absolute values, or estimate the result.
    """

    jvp: Operator
    vjp: Operator
    hvp: Operator
    abs_jvp: Operator
    abs_vjp: Operator
    abs_hvp: Operator

    @classmethod
    def of(cls, problem: Constrained, point: Point) -> "Products":
        """Return the products at a point."""
        if problem.stages is not None:
            J, H = point.jacobian, point.hessian
            sizes = abs(J).times, abs(J).transposed_times, abs(H).times
            return cls(J.times, J.transposed_times, H.times, *sizes)
        if not problem.matrix_free:
            matrices = (point.jacobian, point.jacobian.T, point.hessian)
            return cls(*(partial(product, a) for a in (*matrices, *map(jnp.abs, matrices))))
        vjp = jax.vjp(problem.constraints, point.x)[1]
        jvp = jax.vjp(vjp, varying(point.y))[1]
        slope = jax.grad(partial(problem.lagrangian, y=point.y, factor=point.objective_factor))
        hvp = jax.vjp(slope, point.x)[1]
        exact: tuple[Operator, ...] = (
            lambda v: jvp((varying(v),))[0],
            lambda v: vjp(varying(v))[0],
            lambda v: or_zero(hvp(varying(v))[0]),
        )
        return cls(*exact, *(partial(row_norms, operator) for operator in exact))
