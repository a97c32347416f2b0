"""The trust region: the gain ratio, the radius, and steps for `g's + s'Hs / 2`, `|s| <= radius`.

Nocedal and Wright, Numerical Optimization, 2006, chapter 4.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.linalg.cholesky import factor_definite, is_unused, regularized
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt, stable_norm
from jaxopt_lite.tracing.control import all_finite, bounded_loop

ACCEPTABLE, POOR, GOOD = 1e-4, 0.1, 0.5
"""The gain ratios that keep a step, keep the radius, and let it grow: MINPACK's `hybrj`."""

# The exact step may miss the radius, or the least value of the model, by about this fraction.
_ACCURACY = 0.01
_MAX_FACTORIZATIONS = 40
_GOLDEN_ANGLE = 2.399963  # its multiples never repeat, so no eigenvector is likely to be missed


def gain_ratio(actual: Array, predicted: Array, noise: Array | float = 0.0) -> Array:
    """Return `(actual + noise) / (predicted + noise)` for two reductions, within `[-1, 2]`.

    The ratio tends to 1 where both are rounding (Conn, Gould and Toint, Trust-Region Methods,
    2000, section 17.4.2). It is -1 for a trial that is not finite, or that promised nothing.
    """
    actual, predicted = actual + noise, predicted + noise
    usable = (predicted > 0) & (actual > -predicted)
    ratio = jnp.where(usable, actual, -1) / jnp.where(usable, predicted, 1)
    return jnp.minimum(ratio, 2)


def next_radius(radius: Array, length: Array, ratio: Array) -> Array:
    """Return the radius after a step: twice its length if good, half if poor, a quarter if -1."""
    grown = jnp.where(ratio > GOOD, jnp.fmax(radius, 2 * length), radius)
    return jnp.where(ratio < POOR, jnp.fmin(length, radius) / jnp.where(ratio > -1, 2, 4), grown)


def to_boundary(along: Array, slack: Array) -> Array:
    """Return the positive `t` with `t^2 + 2 along t = slack`.

    For a unit vector `u`, `|s + t u| = radius` if `along = s'u` and `slack = radius^2 - s's`.
    """
    root = safe_sqrt(along**2 + slack)
    return jnp.where(along > 0, safe_divide(slack, root + along), root - along)


def cauchy_step(hessian: Array, gradient: Array, radius: Array) -> Array:
    """Return the least point of the model along the gradient."""
    slope = stable_norm(gradient)
    unit = safe_divide(gradient, slope)
    return -unit * length_along(slope, unit @ hessian @ unit, radius)


def length_along(descent: Array, curvature: Array, limit: Array) -> Array:
    """Return the `t` in `[0, limit]` that minimises `curvature t^2 / 2 - descent t`."""
    inside = descent < curvature * limit
    return jnp.where(inside, descent / jnp.where(inside, curvature, 1), limit)


def dogleg(cauchy: Array, newton: Array, radius: Array) -> Array:
    """Go from the Cauchy point toward Newton's, as far as the radius allows. Equation (4.16)."""
    leg = jnp.where(all_finite(newton), newton - cauchy, 0)
    direction, inside = _unit(leg), stable_norm(newton) <= radius
    radius = jnp.where(inside, 1, radius)  # it may be huge, and its square is not needed then
    start = safe_divide(cauchy, radius)
    room = radius * to_boundary(start @ direction, jnp.maximum(1 - start @ start, 0))
    return jnp.where(inside, newton, cauchy + jnp.minimum(stable_norm(leg), room) * direction)


def dogleg_step(hessian: Array, gradient: Array, radius: Array) -> Array:
    """Return the dogleg step, or the Cauchy point if the Hessian is not definite."""
    cauchy = cauchy_step(hessian, gradient, radius)
    definite = factor_definite(regularized(hessian, gradient))
    return dogleg(cauchy, jnp.where(definite.holds, -definite.solve(gradient), cauchy), radius)


def least_squares_cauchy(image: Callable[[Array], Array], gradient: Array, radius: Array) -> Array:
    """Return the Cauchy point for `H = J'J`, where `image(v)` is as long as `J v`."""
    unit = _unit(gradient)
    return -unit * length_along(stable_norm(gradient), jnp.sum(image(unit) ** 2), radius)


class _Secular(NamedTuple):
    shift: Array
    low: Array  # bounds on the shift of the solution
    high: Array
    flattest: Array  # tends to the eigenvector of the least eigenvalue
    step: Array  # the best so far, and its value
    value: Array
    done: Array


def exact_step(hessian: Array, gradient: Array, radius: Array, reversible: bool = False) -> Array:
    """Find the shift with `(H + shift I) s = -g` and `|s| = radius`, unless Newton's step fits.

    In the hard case no shift reaches the boundary, and the step is completed along the direction
    of least curvature (Moré and Sorensen, SIAM J. Sci. Stat. Comput. 4, 1983).
    """
    n, dtype = len(gradient), gradient.dtype
    matrix, identity = regularized(hessian, gradient), jnp.eye(n, dtype=dtype)

    def model(step: Array) -> Array:
        return step @ (gradient + hessian @ step / 2)

    def refine(state: _Secular) -> _Secular:
        shift = state.shift
        shifted = matrix + shift * identity
        holds, solve = factor_definite(shifted)
        step = jnp.where(holds, -solve(gradient), 0)
        length = stable_norm(step)
        unit = safe_divide(step, length)
        flattest = jnp.where(holds, _unit(solve(_unit(solve(state.flattest)))), state.flattest)
        curvature = flattest @ shifted @ flattest
        inside = holds & (length < radius)

        along = step @ flattest
        slack = jnp.maximum(radius**2 - jnp.minimum(length, radius) ** 2, 0)
        extra = to_boundary(jnp.abs(along), slack)
        completed = step + jnp.where(along < 0, -extra, extra) * flattest
        hard = inside & (curvature < shift)
        candidate = jnp.where(hard, completed, jnp.where(inside, step, radius * unit))
        value = model(candidate)
        newton = inside & (shift == 0)
        done = newton | (holds & (jnp.abs(length - radius) <= _ACCURACY * radius))
        done |= hard & (extra**2 * curvature <= _ACCURACY * (shift * radius**2 - gradient @ step))

        # Newton's method on 1 / |s(shift)| = 1 / radius, kept within the bounds on the shift.
        low = jnp.where(
            inside, jnp.maximum(state.low, shift - curvature), jnp.maximum(state.low, shift)
        )
        high = jnp.where(inside, shift, state.high)
        aim = shift + safe_divide(length / radius - 1, unit @ solve(unit))
        between = jnp.maximum(safe_sqrt(low) * safe_sqrt(high), low + 1e-3 * (high - low))
        shift = jnp.where(holds & (low < aim) & (aim < high), aim, between)
        better = newton | (value < state.value)
        step, value = jnp.where(better, candidate, state.step), jnp.minimum(value, state.value)
        return _Secular(shift, low, high, flattest, step, value, done)

    diagonal, pull = jnp.diagonal(matrix), stable_norm(gradient) / radius
    gershgorin = jnp.max(jnp.sum(jnp.abs(matrix), axis=1) - jnp.abs(diagonal) - diagonal)
    low = jnp.maximum(-jnp.min(diagonal), 0)
    high = (1 + _ACCURACY) * (pull + jnp.maximum(gershgorin, 0))
    spread = np.cos(_GOLDEN_ANGLE * np.arange(n)).astype(dtype)
    flattest = _unit(jnp.where(is_unused(hessian, gradient), 0, spread))
    cauchy = cauchy_step(hessian, gradient, radius)
    shift = safe_sqrt(low) * safe_sqrt(high)
    first = _Secular(shift, low, high, flattest, cauchy, model(cauchy), jnp.asarray(False))
    return bounded_loop(lambda s: ~s.done, refine, first, _MAX_FACTORIZATIONS, reversible).step


def _unit(vector: Array) -> Array:
    return safe_divide(vector, stable_norm(vector))
