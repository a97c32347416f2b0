"""Newton's step without matrices, for large problems."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.constrained.position import Position
from jaxopt_lite.core.control import while_loop
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.probing import row_norms

_MAX_CG = 2000


def truncated_newton(
    here: Position, rhs: Array, stiffness: Array, diagonal: Array, free: Array, metric: Array
) -> Array:
    """Solve by preconditioned conjugate gradients, and stop at negative curvature."""
    products, eps = here.products, jnp.finfo(rhs.dtype).eps

    def multiply(v: Array) -> Array:
        stiff = products.pull(stiffness * products.push(v))
        return jnp.where(free, products.curve(v) + stiff + diagonal * v, 0)

    # The probes scatter, and that would spoil a matrix with an even diagonal. So only what
    # stands out from the typical entry is scaled.
    unit = here.scales.unit
    sizes = (row_norms(multiply, jnp.where(free, unit, 0)) + eps * metric * unit) / unit
    typical = jnp.exp(
        safe_divide(jnp.sum(jnp.where(free, jnp.log(sizes), 0)), free.sum(dtype=unit.dtype))
    )
    usual = (sizes < 10 * typical) & (sizes > typical / 100)
    inverse = 1 / jnp.maximum(jnp.where(usual | ~free, typical, sizes), diagonal)

    def solve(_: object, b: Array) -> Array:
        size = jnp.max(jnp.abs(b))
        b = safe_divide(b, size)
        first = b @ (inverse * b)

        def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, residual, direction, energy, count = carry
            image = multiply(direction)
            curvature = direction @ image
            floor = eps * direction @ (direction / inverse)
            length = safe_divide(energy, jnp.maximum(jnp.abs(curvature), floor))
            residual = residual - length * image
            later = jnp.where(curvature > floor, residual @ (inverse * residual), 0)
            turned = inverse * residual + later / energy * direction
            return x + length * direction, residual, turned, later, count + 1

        def is_running(carry: tuple[Array, ...]) -> Array:
            return (carry[3] > eps**0.5 * first) & (carry[4] < min(5 * b.size + 10, _MAX_CG))

        start = (jnp.zeros_like(b), b, inverse * b, first, jnp.zeros((), jnp.int32))
        return size * while_loop(is_running, iterate, start)[0]

    return lax.custom_linear_solve(multiply, rhs, solve, symmetric=True)
