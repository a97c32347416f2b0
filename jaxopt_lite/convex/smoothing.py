"""The exact solution, with the derivatives of the barrier problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.convex.results import ConvexResult
from jaxopt_lite.interface.inputs import as_nonnegative, is_traced
from jaxopt_lite.interface.status import has_solution


def solve_smoothed(
    exact: Callable[[Any], ConvexResult],
    barrier: Callable[[Any, Array], ConvexResult],
    data: Any,
    smoothing: Any,
    dtype: Any,
) -> ConvexResult:
    """Return `exact(data)`, differentiated as `barrier(data, smoothing)` if that is not zero."""
    smoothing = as_nonnegative("smoothing", smoothing)
    if not is_traced(smoothing) and (smoothing == 0 or not is_traced(data)):
        return exact(data)
    smoothing = lax.stop_gradient(smoothing.astype(dtype))
    # A traced weight may yet be zero, and then the exact derivative is needed too.
    result = exact(data if is_traced(smoothing) else lax.stop_gradient(data))
    smooth = (smoothing > 0) & has_solution(result.status)
    # A NaN weight fails validation, so a lane that needs no barrier costs nothing and adds zero.
    relaxed = barrier(data, jnp.where(smooth, smoothing, jnp.nan))
    fields = {
        name: _with_slope(smooth, getattr(result, name), getattr(relaxed, name))
        for name in ("x", "fun", "multipliers")
    }
    return replace(result, **fields)


@jax.custom_jvp
def _with_slope(borrow: Array, value: Any, lender: Any) -> Any:
    return value


@_with_slope.defjvp
def _borrowed_slope(primals: Any, tangents: Any) -> tuple[Any, Any]:
    borrow = primals[0]
    slope = jax.tree.map(lambda own, lent: jnp.where(borrow, lent, own), *tangents[1:])
    return _with_slope(*primals), slope
