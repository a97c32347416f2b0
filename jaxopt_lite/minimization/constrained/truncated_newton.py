"""Newton's step without matrices, for large problems."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.probing import evened, row_norms
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.steps.truncated_cg import truncated_cg


def truncated_newton(
    iterate: Iterate, rhs: Array, stiffness: Array, diagonal: Array, free: Array, metric: Array
) -> Array:
    """Solve by preconditioned conjugate gradients, and stop at negative curvature."""
    products, eps = iterate.products, jnp.finfo(rhs.dtype).eps

    def multiply(v: Array) -> Array:
        stiff = products.pull(stiffness * products.push(v))
        return jnp.where(free, products.curve(v) + stiff + diagonal * v, 0)

    unit = iterate.scaling.unit
    sizes = row_norms(multiply, jnp.where(free, unit, 0)) / unit + eps * metric
    inverse = 1 / jnp.maximum(evened(sizes, free), diagonal)

    def solve(_: object, b: Array) -> Array:
        step = truncated_cg(multiply, -b, None, eps**0.25, lambda v: inverse * v)[0]
        return jnp.where(jnp.any(step != 0), step, inverse * b)

    return lax.custom_linear_solve(multiply, rhs, solve, symmetric=True)
