"""When a smooth minimization has converged.

A small gradient proves nothing without the curvature beside it, so every method is judged by
Newton's step `d = -H^-1 g` in the free variables, and by its decrement `L = g'H^-1 g`:

    (L - e) <= tol^2 min(f(x0) - f(x), |x - x0|_H^2)

That depends on neither the units nor the origin. A distant start would loosen it, so `d` must also
be within `tol` of `x`, or `L` within `tol^2` of `f`. `e` bounds the rounding error of `f`, and
counts once progress has settled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.tolerances import ROUNDINGS, largest_ratio, precision
from jaxopt_lite.linalg.cholesky import factor_definite, regularized, restricted
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.probing import signed
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.tracing.control import when


class NewtonStep(NamedTuple):
    """What is left to do, by the quadratic model.

    Attributes:
        d: Newton's step.
        decrement: `L`, twice the reduction that it promises.
        diagonal: `|H_ii|`, or an estimate.
        travelled: `|x - x0|_H^2`, by the sizes of the terms.
        flattest: A direction of little curvature, if `H` is nearly singular.
        convex: Whether no negative curvature was seen.
    """

    d: Array
    decrement: Array
    diagonal: Array
    travelled: Array
    flattest: Array
    convex: Array


def optimality(iterate: Iterate, newton: NewtonStep, settled: Array, tol: Array) -> Array:
    """Return the number to compare with `tol`."""
    x, value, eps = jnp.abs(iterate.point.x), jnp.abs(iterate.point.value), precision(tol)
    largest, reduction = iterate.scaling

    def of(scale: Array) -> Array:
        return safe_divide(jnp.sqrt(newton.decrement), jnp.sqrt(newton.decrement + scale), 1)

    # A variable that tends to 0 has no relative accuracy. It may lean on the others for one.
    size = jnp.where(has_vanished(iterate, tol), largest, x)
    of_x = jnp.maximum(largest_ratio(newton.d, size), of((newton.diagonal * x) @ x))
    invariant = of(jnp.minimum(jnp.maximum(reduction, 0), newton.travelled))
    error = jnp.nan_to_num(jnp.maximum(invariant, jnp.minimum(of_x, of(value))), nan=1)

    spacing = 2 * eps * largest
    rounding = (newton.diagonal * spacing) @ spacing + (ROUNDINGS * eps) ** 2 * newton.travelled
    # A constant may have inflated `f`, so its rounding excuses only a short step.
    short = largest_ratio(newton.d, iterate.size) <= eps ** (1 / 3)
    rounding += jnp.where(newton.convex & short, ROUNDINGS * eps * value, 0)
    lost = jnp.all(jnp.abs(newton.d) <= eps / 2 * x)  # `x` could not even take the step
    return jnp.where(
        lost | (settled & (newton.decrement <= rounding) & jnp.isfinite(rounding)), 0, error
    )


def has_vanished(iterate: Iterate, tol: Array) -> Array:
    """Mark the variables that seem to tend to 0."""
    return jnp.abs(iterate.point.x) <= tol * iterate.scaling.largest


def exact_newton_step(iterate: Iterate, settled: Array) -> NewtonStep:
    """Solve with the iterate's Hessian. At a saddle point the step is infinite."""
    assert iterate.point.hessian is not None
    hessian, gradient = restricted(iterate.point.hessian, iterate.free), iterate.gradient
    diagonal, way = (
        jnp.abs(jnp.diagonal(hessian)),
        iterate.problem.request.travelled(iterate.point.x),
    )

    def solved(shift: float | None) -> NewtonStep:
        convex, solve = factor_definite(regularized(hessian, gradient, shift))
        d = jnp.where(convex, -solve(gradient), jnp.inf)
        decrement = jnp.where(convex, jnp.abs(gradient @ d), jnp.inf)
        flattest = solve(jnp.sqrt(diagonal) * signed(d))
        for _ in range(2):  # inverse iteration
            flattest = solve(diagonal * flattest)
        return NewtonStep(d, decrement, diagonal, (diagonal * way) @ way, flattest, convex)

    # Beside a valley of minima, the Hessian is slightly indefinite.
    newton = solved(None)
    return when(settled & ~newton.convex, lambda: solved(precision(way) ** 0.5), newton)
