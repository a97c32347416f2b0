"""The derivatives of an objective and its constraints, by the modes that they support."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.tracing.manual_axes import varying


class Expansion(NamedTuple):
    """`f` and `c` to first order, and the Hessian of the Lagrangian `factor f + y'c`."""

    value: Array
    gradient: Array
    constraints: Array
    jacobian: Any
    hessian: Any


def expand(
    values: Callable[[Array], tuple[Array, Array]],
    x: Array,
    factor: Array,
    multipliers: Callable[[Array], Array],
    modes: tuple[bool, bool],
    second_order: bool = True,
) -> Expansion:
    """Differentiate `values(x) = (f, c)`. `multipliers` gives `y` from `c`.

    `modes` says whether forward and reverse mode work. Without `second_order` the Hessian is 0.
    """
    jacobian_of: Any = jax.jacfwd if modes[0] else jax.jacrev

    def with_slope(x: Array) -> tuple[Any, Any]:
        both, vjp = jax.vjp(values, x)
        weights = lax.stop_gradient((factor, multipliers(both[1])))
        return (*both, vjp(varying(weights))[0]), both

    def lagrangian(x: Array) -> Array:
        value, rows = values(x)
        return factor * value + jnp.sum(y * rows)

    if second_order and all(modes):
        (gradient, jacobian, hessian), (value, rows) = jax.jacfwd(with_slope, has_aux=True)(x)
    else:
        (gradient, jacobian), (value, rows) = jacobian_of(lambda x: (values(x),) * 2, has_aux=True)(
            x
        )
        y, hessian = multipliers(rows), jnp.zeros((x.size, x.size), x.dtype)
        if second_order:
            hessian = jacobian_of(jacobian_of(lagrangian))(x)
    # Infinite curvature, as of `x**1.5` at 0, does not make the point a bad one.
    return Expansion(value, gradient, rows, jacobian, lax.stop_gradient(or_zero(hessian)))


def or_zero(array: Array) -> Array:
    """Return 0 for each entry that is not finite."""
    return jnp.where(jnp.isfinite(array), array, 0)
