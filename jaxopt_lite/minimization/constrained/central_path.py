"""The barrier problem of the interior-point method, and Newton's step toward its solution.

Each inequality and each bound has a slack and a multiplier, whose product is to equal the barrier's
weight `mu`. They form one list: the inequalities, the lower bounds, the upper ones. Numbers refer
to Wächter and Biegler's paper.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.tolerances import SUM_ROUNDINGS
from jaxopt_lite.minimization.constrained.descent import newton_system
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.point import Point

NEAR = 10.0
"""A barrier problem is solved once its error is below this many times its weight."""

_LEAST_SLACK = 0.01  # at the start, as a fraction of the row's typical change
_TAU = (
    0.99,
    0.9999,
)  # the least and largest fraction of the way to the boundary that a step may go
_DECREASE = (1e-3, 0.2)  # the least and largest factors of the weight
_DAMPING = 1e-3  # a pull, in weights per size of the start, lest a barrier expel a variable
_EXPLOSION = 1e3  # a multiplier that grows by this factor marks inconsistent linearised rows


class Pairs(NamedTuple):
    """The slacks and multipliers at a point, and its infeasibility `|c + s|`."""

    slacks: Array
    duals: Array
    infeasibility: Array


def _listed(iterate: Iterate, rows: Array, lower: Array, upper: Array) -> Array:
    """Join what belongs to the inequalities among `rows`, and to the bounds if there are any."""
    rows = rows[iterate.problem.equalities :]
    return rows if iterate.problem.request.box is None else jnp.concatenate([rows, lower, upper])


def _parts(iterate: Iterate, listed: Array) -> tuple[Array, Array, Array]:
    """Undo `_listed`, with zeros for the equalities and for absent bounds."""
    p, q, n = (
        iterate.problem.equalities,
        iterate.problem.rows - iterate.problem.equalities,
        iterate.point.x.size,
    )
    rows, bounds = jnp.pad(listed[:q], (p, 0)), jnp.pad(listed[q:], (0, q + 2 * n - listed.size))
    return rows, bounds[:n], bounds[n:]


def _present(iterate: Iterate) -> Array:
    lower, upper = iterate.box
    rows, free = jnp.ones(iterate.problem.rows, bool), lower < upper
    return _listed(iterate, rows, free & jnp.isfinite(lower), free & jnp.isfinite(upper))


def _resolution(iterate: Iterate) -> Array:
    """Return the smallest slacks that rounding lets one tell from zero."""
    bounds = jnp.finfo(iterate.point.x.dtype).eps * jnp.abs(iterate.point.x)
    return _listed(iterate, iterate.scaling.row_noise / SUM_ROUNDINGS, bounds, bounds)


def _targets(iterate: Iterate, pairs: Pairs, mu: Array) -> Array:
    """Return the products to aim at: the weight, unless that asks for an unresolvable slack."""
    least = lax.stop_gradient(pairs.duals) * _resolution(iterate)
    return jnp.where(_present(iterate), jnp.maximum(mu, least), 0)


def _linear_damping(iterate: Iterate, mu: Array) -> Array:
    """Return the pull toward each lone bound, as a slope in its slack. Section 3.7."""
    lower, upper = jnp.isfinite(jnp.stack(iterate.box))
    largest = jnp.max(jnp.abs(lax.stop_gradient(iterate.problem.request.x0)))
    pull = _DAMPING * mu / jnp.where(largest > 0, largest, 1)
    return _listed(
        iterate, jnp.zeros_like(iterate.point.y), pull * ~upper, pull * ~lower
    ) * _present(iterate)


def residuals(iterate: Iterate, constraints: Array, pairs: Pairs) -> Array:
    """Return the rows with their slacks added."""
    return constraints + _parts(iterate, pairs.slacks)[0]


def moved_to(iterate: Iterate, pairs: Pairs, point: Point) -> Pairs:
    """Take the bounds' slacks from `point`, and raise each row's to the room that it has."""
    box, x = iterate.problem.box, point.x
    rows = _parts(iterate, pairs.slacks)[0]
    rows = _straight_through(jnp.maximum(rows, -lax.stop_gradient(point.constraints)), rows)
    slacks = jnp.where(_present(iterate), _listed(iterate, rows, x - box.lower, box.upper - x), 1)
    least = _resolution(iterate) / 4 + jnp.finfo(x.dtype).tiny ** 0.6
    pairs = pairs._replace(slacks=_straight_through(jnp.maximum(slacks, least), slacks))
    excess = iterate.beyond_noise(residuals(iterate, point.constraints, pairs))
    return pairs._replace(
        infeasibility=lax.stop_gradient(jnp.sum(iterate.scaling.weights * excess))
    )


def first_pairs(iterate: Iterate, mu: Array) -> Pairs:
    """Return positive slacks, and multipliers in proportion to the objective."""
    scales = iterate.scaling
    rows = jnp.maximum(jnp.abs(iterate.point.constraints), _LEAST_SLACK / scales.weights)
    slacks = _listed(iterate, rows, scales.unit, scales.unit)
    pairs = moved_to(iterate, Pairs(slacks, slacks, mu), iterate.live)
    typical = _listed(iterate, 1 / scales.weights, scales.unit, scales.unit)
    duals = NEAR * mu / jnp.maximum(typical, lax.stop_gradient(pairs.slacks))
    return pairs._replace(duals=jnp.where(_present(iterate), duals, 0))


def barrier_change(iterate: Iterate, before: Pairs, after: Pairs, mu: Array) -> Array:
    """Return what a step adds to the barrier."""
    logs = _targets(iterate, before, mu) * jnp.log(after.slacks / before.slacks)
    return jnp.sum(_linear_damping(iterate, mu) * (after.slacks - before.slacks) - logs)


def _stationarity(iterate: Iterate, pairs: Pairs, mu: Array) -> tuple[Array, Array]:
    """Return the multipliers of the rows, and the gradient of the Lagrangian."""
    rows, lower, upper = _parts(iterate, pairs.duals - _linear_damping(iterate, mu))
    y = jnp.where(iterate.problem.equal, iterate.live.y, rows)
    return y, jnp.where(
        iterate.box.lower < iterate.box.upper, iterate.live_slope(y) - lower + upper, 0
    )


def barrier_error(iterate: Iterate, pairs: Pairs, mu: Array) -> Array:
    """Return `E_mu` of (5), in units of `f`. A product `s z` counts only above `2 mu`."""
    point, scales = iterate.point, iterate.scaling
    terms = iterate.products.abs_hvp(jnp.abs(point.x)) + iterate.products.abs_vjp(jnp.abs(point.y))
    noise = SUM_ROUNDINGS * jnp.finfo(mu.dtype).eps * (terms + jnp.abs(point.gradient))
    dual = jnp.max((jnp.abs(_stationarity(iterate, pairs, mu)[1]) - noise) * scales.unit)
    products = pairs.slacks * pairs.duals - 2 * _targets(iterate, pairs, mu)
    primal = pairs.infeasibility * scales.objective
    return lax.stop_gradient(jnp.maximum(jnp.maximum(dual, primal), jnp.max(products, initial=0)))


def next_mu(mu: Array, unit: Array) -> Array:
    """Return the next weight. It falls with the power 1.5, in units of the objective. (7)."""
    least = jnp.finfo(mu.dtype).tiny ** 0.8
    return jnp.maximum(mu * jnp.clip(jnp.sqrt(mu / unit), *_DECREASE), least)


class NewtonStep(NamedTuple):
    """A primal-dual step.

    Attributes:
        longest: The fraction of it that keeps the slacks positive.
        dual_length: The fraction that keeps their multipliers positive.
        slope: The barrier function's derivative along it.
        shift: The multiple of the metric that the Hessian needed.
    """

    x: Array
    y: Array
    slacks: Array
    duals: Array
    longest: Array
    dual_length: Array
    slope: Array
    shift: Array

    def take(self, iterate: Iterate, pairs: Pairs, length: Array) -> tuple[Array, Array, Pairs]:
        """Return the trial point, the rows' multipliers and the pairs."""
        duals = pairs.duals + self.dual_length * self.duals
        y = jnp.where(
            iterate.problem.equal, iterate.live.y + length * self.y, _parts(iterate, duals)[0]
        )
        x = iterate.problem.request.project(iterate.live.x + length * self.x)
        return x, y, pairs._replace(slacks=pairs.slacks + length * self.slacks, duals=duals)


def newton_step(
    iterate: Iterate, pairs: Pairs, mu: Array, correction: Array, least: Array, last: Array
) -> NewtonStep:
    """Solve the primal-dual system, with `correction` added to the rows.

        [ H + Z/S + delta M    J'  ] [dx]      [ gradient of the barrier Lagrangian ]
        [ J                  -S/Z  ] [dy]  = - [ c + s + (mu - s z) / z             ]

    The upper `Z/S` is that of the bounds, and the lower that of the inequalities: (13), with the
    slacks eliminated. `delta` is `least` or more; `last` sufficed for an earlier Hessian.
    """
    scales, equal, present = iterate.scaling, iterate.problem.equal, _present(iterate)
    slacks, duals, _ = lax.stop_gradient(pairs)
    divisors = jnp.where(present, duals, 1)
    targets = _targets(iterate, pairs, mu)
    shortfall = targets - pairs.slacks * pairs.duals

    _, *stiffness = _parts(iterate, duals / slacks)
    softness, free = _parts(iterate, slacks / divisors)[0], iterate.box.lower < iterate.box.upper
    system = newton_system(
        iterate, stiffness[0] + stiffness[1], softness, free, scales.metric, least, last, rigid=True
    )
    y, slope = _stationarity(iterate, pairs, mu)
    _, lower, upper = _parts(iterate, shortfall / slacks)
    rows = residuals(iterate, iterate.live.constraints, pairs) + correction
    dx, dy = system.solve(lower - upper - slope, -rows - _parts(iterate, shortfall / divisors)[0])

    d_rows = _parts(iterate, shortfall / divisors)[0] - softness * dy
    d_slacks = jnp.where(present, _listed(iterate, d_rows, dx, -dx), 0)
    _, lower, upper = _parts(iterate, (shortfall - duals * d_slacks) / slacks)
    d_duals = _listed(iterate, dy, lower, upper)

    # The shift's force is no part of the problem. Left in the multipliers, it would raise the
    # Hessian's curvature, and with that the next shift.
    dy += jnp.where(equal, system.reaction(system.shift * scales.metric * dx), 0)
    # Inconsistent rows get a least-squares step, but multipliers that mean nothing.
    missed = iterate.beyond_noise(rows + iterate.products.jvp(dx) + d_rows) * scales.weights
    usual = scales.objective + jnp.max(jnp.abs(y) / scales.weights)
    inconsistent = jnp.max(jnp.abs(dy) / scales.weights) > _EXPLOSION * usual
    dy = jnp.where(equal & inconsistent & (missed.sum() > pairs.infeasibility / _EXPLOSION), 0, dy)

    tau = jnp.clip(1 - mu / scales.objective, *_TAU)
    along = (_linear_damping(iterate, mu) - targets / slacks) * d_slacks
    descent = jnp.sum(iterate.point.gradient * dx) + jnp.sum(along)
    lengths = (
        _fraction_to_boundary(slacks, d_slacks, tau),
        _fraction_to_boundary(divisors, d_duals, tau),
    )
    return NewtonStep(
        dx, dy, d_slacks, d_duals, *lax.stop_gradient((*lengths, descent)), system.shift
    )


def _fraction_to_boundary(values: Array, steps: Array, tau: Array) -> Array:
    return 1 / jnp.max(-lax.stop_gradient(steps) / (tau * values), initial=1)


def _straight_through(safeguarded: Array, raw: Array) -> Array:
    """Return `safeguarded` with the derivative of `raw`: a safeguard is no part of the solution."""
    return lax.stop_gradient(safeguarded) + (raw - lax.stop_gradient(raw))
