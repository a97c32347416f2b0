"""The functions and their derivatives at one point, as matrices or as products."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.cholesky import product
from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.probing import row_norms
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.tracing.control import all_finite
from jaxopt_lite.tracing.manual_axes import varying


class Point(NamedTuple):
    """A point with its multipliers `y`. A matrix-free problem has `None` for the matrices.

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
        matrices = (None, None) if problem.matrix_free else (zeros((m, n)), zeros((n, n)))
        return cls(x, zeros(m), zeros(()), zeros(()), zeros(n), zeros(m), *matrices)


def evaluate(
    problem: Constrained, x: Array, objective_factor: Array, multipliers: Callable[[Array], Array]
) -> tuple[Point, Array]:
    """Return the point at `x` and whether it is finite. `multipliers` gives `y` from `c(x)`."""
    forward, reverse = problem.modes
    jacobian_of: Any = jax.jacfwd if forward else jax.jacrev

    def values(x: Array) -> tuple[Any, Any]:
        return (problem.values(x),) * 2

    def with_slope(x: Array) -> tuple[Any, Any]:
        both, vjp = jax.vjp(problem.values, x)
        weights = lax.stop_gradient((objective_factor, multipliers(both[1])))
        return (*both, vjp(varying(weights))[0]), both

    if problem.matrix_free:
        value, gradient = jax.value_and_grad(problem.request.objective)(x)
        constraints, vjp = jax.vjp(problem.constraints, x)
        y = multipliers(constraints)
        point = Point(x, y, objective_factor, value, gradient, constraints, None, None)
        return point, all_finite((point, vjp(varying(jnp.ones_like(y)))))
    if problem.second_order and forward and reverse:
        (gradient, jacobian, hessian), (value, constraints) = jax.jacfwd(with_slope, has_aux=True)(
            x
        )
        y = multipliers(constraints)
    else:
        (gradient, jacobian), (value, constraints) = jacobian_of(values, has_aux=True)(x)
        y = multipliers(constraints)
        hessian = jnp.zeros((x.size, x.size), x.dtype)
        if problem.second_order:
            hessian = jacobian_of(
                jacobian_of(partial(problem.lagrangian, y=y, factor=objective_factor))
            )(x)
    # Infinite curvature, as of `x**1.5` at 0, does not make the point a bad one.
    hessian = lax.stop_gradient(_or_zero(hessian))
    point = Point(x, y, objective_factor, value, gradient, constraints, jacobian, hessian)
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
            lambda v: _or_zero(hvp(varying(v))[0]),
        )
        return cls(*exact, *(partial(row_norms, operator) for operator in exact))


def _or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)
