"""The objective's derivatives, by whichever mode of differentiation it supports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.steps.bounds import free_variables
from jaxopt_lite.steps.scaling import typical_size
from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.program import Program


class Point(NamedTuple):
    """A place with what is known there. Only the methods that always need it have `hessian`."""

    x: Array
    value: Array
    gradient: Array
    hessian: Array | None = None


def value_and_gradient(objective: Program, x: Array, *args: Array) -> tuple[Array, Array]:
    """Differentiate in reverse mode or, through a `while_loop`, in forward mode."""
    if objective.code.reverse:
        return jax.value_and_grad(objective)(x, *args)
    gradient, value = jax.jacfwd(lambda x: (objective(x, *args),) * 2, has_aux=True)(x)
    return value, gradient


def evaluate(request: Request, x: Array, with_hessian: bool = False) -> Point:
    """Evaluate the objective and its derivatives at one place."""
    if not with_hessian:
        return Point(x, *_finite_at_bounds(request, x))
    value, gradient, product = _linearize(request, x)
    hessian = jax.vmap(product)(varying(jnp.eye(request.size, dtype=x.dtype)))
    return Point(x, value, gradient, hessian / 2 + hessian.T / 2)


def hessian_product(request: Request, x: Array) -> Operator:
    """Return the map from a vector to its product with the Hessian at `x`."""
    return _linearize(request, x)[2]


def _linearize(request: Request, x: Array) -> tuple[Array, Array, Operator]:
    if request.objective.code.has_hessian:
        (value, gradient), tangent = jax.linearize(lambda x: _finite_at_bounds(request, x), x)

        def product(v: Array) -> Array:
            return tangent(varying(v))[1]
    else:
        value, gradient = _finite_at_bounds(request, x)

        def product(v: Array) -> Array:
            return _differenced_product(request, x, v)

    # Where a function is only once differentiable, as `x**1.5` is at 0, its model is linear.
    return value, gradient, lambda v: jnp.nan_to_num(product(v), posinf=0, neginf=0)


def _finite_at_bounds(request: Request, x: Array) -> tuple[Array, Array]:
    """Evaluate. An infinite slope into a bound, as of `sqrt(x)` at 0, only keeps its sign."""
    value, gradient = value_and_gradient(request.objective, x)
    if request.box is None:
        return value, gradient
    held = ~free_variables(request.box, x, gradient) & ~jnp.isfinite(gradient)
    sign = jnp.where(gradient < 0, -1, 1).astype(x.dtype)
    return value, jnp.where(held, sign * jnp.finfo(x.dtype).tiny, gradient)


def _differenced_product(request: Request, x: Array, v: Array) -> Array:
    """Difference the gradient between two points of the box that lie apart along `v`."""
    eps = float(jnp.finfo(x.dtype).eps)
    size = jnp.maximum(jnp.abs(x), eps**0.25 * typical_size(jnp.abs(request.start), request.start))
    if request.box is not None:
        width = request.box.upper - request.box.lower
        size = jnp.where(width > 0, jnp.minimum(size, width / eps**0.25), size)
    largest = jnp.max(jnp.abs(v) / size)
    length = jax.lax.stop_gradient(eps**0.4 / jnp.where(largest > 0, largest, 1))
    ahead = request.project(request.project(x - length * v / 2) + length * v)
    ends = jnp.stack([ahead, request.project(ahead - length * v)])
    gradients = jax.lax.map(lambda end: _finite_at_bounds(request, end)[1], ends)
    return (gradients[0] - gradients[1]) / length
