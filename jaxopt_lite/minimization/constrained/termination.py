"""How far a point is from meeting the KKT conditions, whatever the units and the origin.

Each residual, less its rounding error, is compared with the terms that it is a sum of:

    stationarity     |g + J'y|_i  <= tol (forces_i + |H| h)
    feasibility      violation_j  <= tol |J_j| h
    complementarity  slack_j      <= tol |J_j| h,  or  y_j |J_j| <= tol forces

for the lengths `h = min(|x| / 100, |x - x0| / 10)`. The forces are `|g| + |J|'|y| / 100`, but no
more than 100 times those of the inequalities: a multiple of an equality, added to the objective,
changes `g` and that row's `y` at will. A variable within `tol h` of the bound that it is pushed
against is stationary.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.tolerances import SUM_ROUNDINGS, precision
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.problem import Active
from jaxopt_lite.tracing.control import select

# Terms that stem from moving `x` or `y` count this much: ill-conditioning amplifies their effect.
_INDIRECT = 0.01

# Dependent rows admit multipliers of any size that cancel, beside which any residual is small. So
# their terms count for no more than this many of the objective's typical changes.
_CREDIBLE = 3.0

# A variable whose terms all vanish is measured against this fraction of the others'.
_BACKGROUND = 1e-3

# A variable that tends to 0 keeps this power of the precision, times its largest size, as a size.
_FLOOR = 0.4

# A violation is also held to `tol` in the user's own units, down to this many roundings.
_ABSOLUTE_ROUNDINGS = 64


class Errors(NamedTuple):
    """Relative errors in the KKT conditions, and the active set and multipliers behind them."""

    stationarity: Array
    feasibility: Array
    complementarity: Array
    active: Active
    y: Array

    @property
    def worst(self) -> Array:
        """The result's `optimality`."""
        return jnp.maximum(jnp.maximum(self.stationarity, self.feasibility), self.complementarity)


def kkt_errors(iterate: Iterate, tol: Array) -> tuple[Errors, Errors]:
    """Return the errors of a point and its multipliers, strictly and leniently.

    The lenient ones are for an iteration that has settled. They take each variable to be as large
    as it has been, since `exp(x) - 1` rounds far worse near 0 than its derivatives show.
    """
    recent, unset = iterate.scaling.recent, iterate.problem.request.x0 == 0
    span = jnp.maximum(recent, jnp.where(unset, jnp.minimum(recent.max(), 1), 0))
    x, tol = iterate.point.x, lax.stop_gradient(tol)
    way = jnp.abs(lax.stop_gradient(iterate.problem.request.travelled(x)))
    # Far from the origin, all of `x` is no length that the problem has.
    spans = jnp.stack([precision(tol) ** _FLOOR * span, 4 * span])
    sizes = jnp.abs(x)[None, :] + spans
    lengths = jnp.minimum(_INDIRECT * sizes, way[None, :] / 10)
    rounded = iterate.magnitudes
    spacings = precision(tol) * jnp.stack([rounded, 2 * jnp.maximum(rounded, span)])
    both = jax.vmap(lambda *a: _errors(iterate, tol, *a))(sizes, lengths, spacings)
    return jax.tree.map(lambda leaf: leaf[0], both), jax.tree.map(lambda leaf: leaf[1], both)


def _errors(iterate: Iterate, tol: Array, size: Array, h: Array, spacing: Array) -> Errors:
    """Return the errors for variables of this `size`, which may be off by `spacing`."""
    point, products, problem, box = iterate.point, iterate.products, iterate.problem, iterate.box
    eps, slope = precision(tol), point.gradient + products.vjp(point.y)
    residual, noise, forces, curvature, terms = _gradient_terms(iterate, slope, size, h, spacing)

    # Stationarity. What pushes a variable against a bound is that bound's multiplier.
    force, room = _fraction(residual, terms), box.room(point.x, slope)
    distance = _fraction(jnp.maximum(room - 2 * spacing, 0), h)
    distance = jnp.where(jnp.isfinite(room), distance, jnp.inf)
    stationarity = jnp.max(jnp.minimum(force, distance))

    # Feasibility.
    rows, row_noise = products.abs_jvp(h), products.abs_jvp(spacing)
    absolute = jnp.maximum(1, _ABSOLUTE_ROUNDINGS * row_noise / jnp.maximum(tol, eps))
    excess = jnp.maximum(jnp.abs(problem.excess(point.constraints)) - row_noise, 0)
    feasibility = jnp.max(_fraction(excess, jnp.minimum(rows, absolute)))

    def pull(level: Array) -> Array:
        return jnp.abs(point.y) * products.abs_jvp(safe_divide(1, terms + noise / level))

    # Complementarity. Deep inside a curved inequality its gradient vanishes, so that a large
    # multiplier pulls nothing. Yet it stiffens the Hessian, so `y slack` has to be small too.
    slack = jnp.maximum(jnp.abs(point.constraints) - 2 * row_noise, 0)
    gap, effect = jnp.abs(point.y) * slack, pull(jnp.maximum(tol, eps))
    gap = _fraction(gap, forces @ h + jnp.sqrt(gap) * jnp.sqrt(curvature @ h))
    slack = _fraction(slack, rows)
    loose = jnp.where(point.y < 0, effect, jnp.minimum(slack, jnp.maximum(effect, gap)))
    complementarity = jnp.max(jnp.where(problem.equal, 0, loose))

    # The active set. A multiplier that cannot be told from zero makes its constraint slack.
    weak, fixed = jnp.clip(tol, eps**0.5, 1e-2) ** 0.75, box.lower == box.upper
    held = (force > jnp.maximum(distance, weak)) | fixed
    binding = (point.y > 0) & (pull(weak) > jnp.maximum(slack, weak))
    active = Active(problem.equal | binding, held & (slope >= 0), held & (slope < 0))
    errors = Errors(stationarity, feasibility, complementarity, active, iterate.live.y)

    # Without a gradient, as in a search for a feasible point, zero multipliers are exact.
    zero, none = jnp.zeros_like(tol), Active(jnp.asarray(problem.equal), fixed, fixed & False)
    trivial = Errors(zero, feasibility, zero, none, jnp.zeros_like(point.y))
    return select(jnp.all(point.gradient == 0) & (feasibility <= tol), trivial, errors)


def _gradient_terms(
    iterate: Iterate, slope: Array, size: Array, h: Array, spacing: Array
) -> tuple[Array, ...]:
    """Return `|slope| - e`, its rounding `e`, the forces, `|H| h`, and capped forces + `|H| h`."""
    point, products, eps = iterate.point, iterate.products, precision(h)
    g, pulls = jnp.abs(point.gradient), _INDIRECT * products.abs_vjp(jnp.abs(point.y))
    credible = safe_divide(_CREDIBLE * iterate.scaling.objective, size, jnp.inf)
    forces = g + jnp.minimum(pulls, credible)
    # Multipliers that cancel also stiffen the Hessian at will.
    trust = jnp.minimum(safe_divide(jnp.max(g * size), jnp.max(pulls * size), 1), 1)
    noise = SUM_ROUNDINGS * eps * (g + (forces - g) / _INDIRECT) + trust * products.abs_hvp(spacing)
    residual, curvature = jnp.maximum(jnp.abs(slope) - noise, 0), trust * products.abs_hvp(h)
    longest = jnp.maximum(size.max(), eps**_FLOOR * iterate.scaling.largest)

    def with_background(terms: Array, others: Array) -> Array:
        return terms + _BACKGROUND * safe_divide(jnp.max(others * size), longest)

    one_sided = products.abs_vjp(jnp.abs(point.y) * ~iterate.problem.equal)
    cap = with_background(one_sided, one_sided + residual + curvature) / _INDIRECT
    forces = with_background(forces, forces + curvature)
    return residual, noise, forces, curvature, jnp.minimum(forces, cap) + curvature


def is_adrift(iterate: Iterate, first_value: Array, tol: Array) -> Array:
    """Say whether `x` has wandered so far that a test relative to it resolves nothing.

    Its tolerance then exceeds the whole start, and spans a change of the objective larger than any
    value seen. Far out on a periodic function, every point would pass.
    """
    point, start = iterate.point, jnp.max(jnp.abs(iterate.problem.request.x0), initial=1)
    allowed = _INDIRECT * tol * jnp.abs(point.x)
    change = jnp.sum(jnp.abs(point.gradient) * allowed)
    return (allowed.max() > start) & (change > jnp.abs(point.value) + jnp.abs(first_value))


def _fraction(part: Array, rest: Array) -> Array:
    """Return `part / (part + rest)`. A scale that has overflowed excuses nothing."""
    return safe_divide(part, part + jnp.where(jnp.isfinite(rest), rest, 0))
