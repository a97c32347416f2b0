"""A term as the methods see it: traced, and over flat vectors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.linalg.conjugate_gradients import Operator
from jaxopt_lite.linalg.gmres import gmres
from jaxopt_lite.linalg.linearized import checked, solve_dense
from jaxopt_lite.minimization.nonsmooth.prox.term import Term
from jaxopt_lite.tracing.manual_axes import varying
from jaxopt_lite.tracing.program import Program, trace

# Up to this size, implicit derivatives form the Jacobian, which copes with any conditioning.
_DENSE_DERIVATIVES = 500
_RESTART, _CYCLES = 100, 100


@register_dataclass
@dataclass(frozen=True)
class FlatTerm:
    """A convex function of a vector.

    Attributes:
        value: Its value at a point of its domain: for a set, 0.
        prox: `prox(v, step)` is its proximal operator, or that of its conjugate.
        valid: Whether its parameters are in range.
        is_set: Whether it is the indicator of a set.
    """

    value: Program
    prox: Program
    valid: Array
    is_set: bool = field(metadata={"static": True})


def flatten_term(
    name: str, term: Term, layout: Layout, dtype: Any, conjugate: bool = False
) -> FlatTerm:
    """Trace a term of the pytree that `layout` describes."""
    x, step = jax.ShapeDtypeStruct((layout.size,), dtype), np.ones((), dtype)
    operator = term.conjugate_prox if conjugate else term.prox

    def value(x: Array) -> Array:
        return jnp.zeros((), dtype) if term.is_set else term(layout.unravel(x))

    def prox(v: Array, step: Array) -> Array:
        return ravel(operator(layout.unravel(v), step), dtype)

    return FlatTerm(trace(name, value, x), trace(name, prox, x, step), term.valid, term.is_set)


def solve_fixed_point(conditions: Callable[[Array], Array], point: Array, rhs: Array) -> Array:
    """Solve with the Jacobian of a proximal step's residual, which is not symmetric.

    A large system goes to GMRES, and gives NaN if that does not converge.
    """
    if point.size <= _DENSE_DERIVATIVES:
        return solve_dense(conditions, point, rhs)

    def solve(operator: Operator, b: Array) -> Array:
        rtol = jnp.finfo(b.dtype).eps ** 0.75
        return checked(operator, gmres(operator, b, rtol, _RESTART, _CYCLES), b)

    product = jax.linearize(conditions, point)[1]
    return lax.custom_linear_solve(product, varying(rhs), solve, solve)
