"""The barrier problem of the interior-point method, and Newton's step toward its solution.

Each inequality and each bound has a gap and a multiplier, whose product is to equal the barrier's
weight. They form one list: the inequalities, then the lower bounds, then the upper ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.minimization.constrained.descent import newton_system
from jaxopt_lite.minimization.constrained.model import Model
from jaxopt_lite.minimization.constrained.position import ROUNDINGS, Position

NEAR = 10.0
"""A barrier problem is solved once its error is below this many times its weight."""

_LEAST_SLACK = 0.01  # at the start, as a share of the row's typical change
_FRACTION = 0.99  # the least share of the way to the boundary that a step may go
_SPREAD = 1e10  # by which a multiplier may differ from the weight over its gap
_FALL = (1e-3, 0.2)  # the least and largest factors of the weight
_DRIFT = 1e-3  # a pull, in weights per size of the start, lest a barrier expel a variable
_WILD = 1e3  # a multiplier that grows by this factor marks inconsistent linearised rows


class Pairs(NamedTuple):
    """The gaps and multipliers at a point, and its infeasibility with those gaps as slacks."""

    gaps: Array
    duals: Array
    infeasibility: Array


def _listed(here: Position, rows: Array, lower: Array, upper: Array) -> Array:
    """Join what belongs to the inequalities among `rows`, and to the bounds if there are any."""
    rows = rows[here.problem.equalities :]
    return rows if here.problem.request.box is None else jnp.concatenate([rows, lower, upper])


def _parts(here: Position, listed: Array) -> tuple[Array, Array, Array]:
    """Undo `_listed`, with zeros for the equalities and for absent bounds."""
    p, q, n = (
        here.problem.equalities,
        here.problem.rows - here.problem.equalities,
        here.model.x.size,
    )
    rows, bounds = jnp.pad(listed[:q], (p, 0)), jnp.pad(listed[q:], (0, q + 2 * n - listed.size))
    return rows, bounds[:n], bounds[n:]


def _present(here: Position) -> Array:
    lower, upper = here.box
    rows, free = jnp.ones(here.problem.rows, bool), lower < upper
    return _listed(here, rows, free & jnp.isfinite(lower), free & jnp.isfinite(upper))


def _resolution(here: Position) -> Array:
    """Return the smallest gaps that rounding lets one tell from zero."""
    bounds = ROUNDINGS * jnp.finfo(here.model.x.dtype).eps * jnp.abs(here.model.x)
    return _listed(here, here.scales.row_noise, bounds, bounds)


def _targets(here: Position, pairs: Pairs, barrier: Array) -> Array:
    """Return the products to aim at: the weight, unless that asks for an unresolvable gap."""
    least = lax.stop_gradient(pairs.duals) * _resolution(here)
    return jnp.where(_present(here), jnp.maximum(barrier, least), 0)


def _drift(here: Position, barrier: Array) -> Array:
    """Return the pull toward each lone bound, as a slope in its gap."""
    lower, upper = jnp.isfinite(jnp.stack(here.box))
    largest = jnp.max(jnp.abs(lax.stop_gradient(here.problem.request.x0)))
    pull = _DRIFT * barrier / jnp.where(largest > 0, largest, 1)
    return _listed(here, jnp.zeros_like(here.model.y), pull * ~upper, pull * ~lower) * _present(
        here
    )


def residuals(here: Position, constraints: Array, pairs: Pairs) -> Array:
    """Return the rows with their slacks added."""
    return constraints + _parts(here, pairs.gaps)[0]


def moved_to(here: Position, pairs: Pairs, model: Model) -> Pairs:
    """Take the bounds' gaps from the model, and raise each slack to the room that its row has."""
    box, x = here.problem.box, model.x
    slacks = jnp.maximum(_parts(here, pairs.gaps)[0], -lax.stop_gradient(model.constraints))
    slacks = _straight_through(slacks, _parts(here, pairs.gaps)[0])
    gaps = jnp.where(_present(here), _listed(here, slacks, x - box.lower, box.upper - x), 1)
    least = _resolution(here) / (4 * ROUNDINGS) + jnp.finfo(x.dtype).tiny ** 0.6
    pairs = pairs._replace(gaps=_straight_through(jnp.maximum(gaps, least), gaps))
    excess = here.beyond_noise(residuals(here, model.constraints, pairs))
    return pairs._replace(infeasibility=lax.stop_gradient(jnp.sum(here.scales.weights * excess)))


def first_pairs(here: Position, barrier: Array) -> Pairs:
    """Return positive slacks, and multipliers in proportion to the objective."""
    scales = here.scales
    slacks = jnp.maximum(jnp.abs(here.model.constraints), _LEAST_SLACK / scales.weights)
    gaps = _listed(here, slacks, scales.unit, scales.unit)
    pairs = moved_to(here, Pairs(gaps, gaps, barrier), here.live)
    typical = _listed(here, 1 / scales.weights, scales.unit, scales.unit)
    duals = NEAR * barrier / jnp.maximum(typical, lax.stop_gradient(pairs.gaps))
    return pairs._replace(duals=jnp.where(_present(here), duals, 0))


def settle(here: Position, planned: Pairs, barrier: Array) -> Pairs:
    """Return the pairs at a new position, with no multiplier too far from the central path."""
    pairs = moved_to(here, planned, here.live)
    central = _targets(here, pairs, barrier) / pairs.gaps
    duals = jnp.clip(pairs.duals, central / _SPREAD, central * _SPREAD)
    return pairs._replace(duals=_straight_through(duals, pairs.duals))


def barrier_change(here: Position, before: Pairs, after: Pairs, barrier: Array) -> Array:
    """Return what a step adds to the barrier."""
    logs = _targets(here, before, barrier) * jnp.log(after.gaps / before.gaps)
    return jnp.sum(_drift(here, barrier) * (after.gaps - before.gaps) - logs)


def _stationarity(here: Position, pairs: Pairs, barrier: Array) -> tuple[Array, Array]:
    """Return the multipliers of the rows, and the gradient of the Lagrangian."""
    rows, lower, upper = _parts(here, pairs.duals - _drift(here, barrier))
    y = jnp.where(here.problem.equal, here.live.y, rows)
    return y, jnp.where(here.box.lower < here.box.upper, here.live_slope(y) - lower + upper, 0)


def error(here: Position, pairs: Pairs, barrier: Array) -> Array:
    """Return the error in the barrier problem's optimality conditions, in units of `f`."""
    model, scales = here.model, here.scales
    terms = here.products.curve_size(jnp.abs(model.x)) + here.products.pull_size(jnp.abs(model.y))
    noise = ROUNDINGS * jnp.finfo(barrier.dtype).eps * (terms + jnp.abs(model.gradient))
    dual = jnp.max((jnp.abs(_stationarity(here, pairs, barrier)[1]) - noise) * scales.unit)
    products = pairs.gaps * pairs.duals - 2 * _targets(here, pairs, barrier)
    primal = pairs.infeasibility * scales.objective
    return lax.stop_gradient(jnp.maximum(jnp.maximum(dual, primal), jnp.max(products, initial=0)))


def lowered(barrier: Array, unit: Array) -> Array:
    """Return the next weight. It falls with the power 1.5, in units of the objective."""
    least = jnp.finfo(barrier.dtype).tiny ** 0.8
    return jnp.maximum(barrier * jnp.clip(jnp.sqrt(barrier / unit), *_FALL), least)


class NewtonStep(NamedTuple):
    """A primal-dual step.

    Attributes:
        longest: The share of it that keeps the gaps positive.
        dual_length: The share that keeps their multipliers positive.
        slope: The barrier function's derivative along it.
        shift: The multiple of the metric that the Hessian needed.
    """

    x: Array
    y: Array
    gaps: Array
    duals: Array
    longest: Array
    dual_length: Array
    slope: Array
    shift: Array

    def take(self, here: Position, pairs: Pairs, length: Array) -> tuple[Array, Array, Pairs]:
        """Return the trial point, the rows' multipliers and the pairs."""
        duals = pairs.duals + self.dual_length * self.duals
        y = jnp.where(here.problem.equal, here.live.y + length * self.y, _parts(here, duals)[0])
        x = here.problem.request.project(here.live.x + length * self.x)
        return x, y, pairs._replace(gaps=pairs.gaps + length * self.gaps, duals=duals)


def newton_step(
    here: Position, pairs: Pairs, barrier: Array, correction: Array, least: Array, last: Array
) -> NewtonStep:
    """Solve the primal-dual system, with `correction` added to the rows.

    The Hessian is shifted by `least` or more; `last` sufficed for an earlier one.
    """
    scales, equal, present = here.scales, here.problem.equal, _present(here)
    gaps, duals, _ = lax.stop_gradient(pairs)
    divisors = jnp.where(present, duals, 1)
    targets = _targets(here, pairs, barrier)
    shortfall = targets - pairs.gaps * pairs.duals

    _, *stiffness = _parts(here, duals / gaps)
    softness, free = _parts(here, gaps / divisors)[0], here.box.lower < here.box.upper
    system = newton_system(
        here, stiffness[0] + stiffness[1], softness, free, scales.metric, least, last
    )
    y, slope = _stationarity(here, pairs, barrier)
    _, lower, upper = _parts(here, shortfall / gaps)
    rows = residuals(here, here.live.constraints, pairs) + correction
    dx, dy = system.solve(lower - upper - slope, -rows - _parts(here, shortfall / divisors)[0])

    slacks = _parts(here, shortfall / divisors)[0] - softness * dy
    d_gaps = jnp.where(present, _listed(here, slacks, dx, -dx), 0)
    _, lower, upper = _parts(here, (shortfall - duals * d_gaps) / gaps)
    d_duals = _listed(here, dy, lower, upper)

    # The shift's force is no part of the problem. Left in the multipliers, it would raise the
    # Hessian's curvature, and with that the next shift.
    dy += jnp.where(equal, system.reaction(system.shift * scales.metric * dx), 0)
    # Inconsistent rows get a least-squares step, but multipliers that mean nothing.
    missed = here.beyond_noise(rows + here.products.push(dx) + slacks) * scales.weights
    usual = scales.objective + jnp.max(jnp.abs(y) / scales.weights)
    wild = jnp.max(jnp.abs(dy) / scales.weights) > _WILD * usual
    dy = jnp.where(equal & wild & (missed.sum() > pairs.infeasibility / _WILD), 0, dy)

    fraction = jnp.clip(1 - barrier / scales.objective, _FRACTION, 1 - _FALL[0] / 10)
    along = (_drift(here, barrier) - targets / gaps) * d_gaps
    descent = jnp.sum(here.model.gradient * dx) + jnp.sum(along)
    lengths = _to_boundary(gaps, d_gaps, fraction), _to_boundary(divisors, d_duals, fraction)
    return NewtonStep(
        dx, dy, d_gaps, d_duals, *lax.stop_gradient((*lengths, descent)), system.shift
    )


def _to_boundary(values: Array, steps: Array, fraction: Array) -> Array:
    return 1 / jnp.max(-lax.stop_gradient(steps) / (fraction * values), initial=1)


def _straight_through(safeguarded: Array, raw: Array) -> Array:
    """Return `safeguarded` with the derivative of `raw`: a safeguard is no part of the solution."""
    return lax.stop_gradient(safeguarded) + (raw - lax.stop_gradient(raw))
