"""The elastic quadratic program that the SQP methods and the l1 penalty take their steps from."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.convex.inner import QP, solve_qp
from jaxopt_lite.interface.result import Multipliers
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.saddle_point import (
    MAX_ATTEMPTS,
    compliances,
    curvatures,
    inverse_factor,
    next_shift,
    product,
)
from jaxopt_lite.minimization.constrained.position import ROUNDINGS, Position
from jaxopt_lite.minimization.constrained.problem import count
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.tracing.control import while_loop

_QP_ITERATIONS = 60

# The price of violating a row, in the objective's scale and as a multiple of the multipliers.
_PRICE, _OUTBID = 100.0, 10.0


class Convex(NamedTuple):
    """A positive definite stand-in for the Hessian: `H + J' diag(stiffness) J + shift * metric`."""

    matrix: Array
    stiffness: Array
    shift: Array


class Step(NamedTuple):
    """A solution of the subproblem.

    Attributes:
        y: The multipliers for the true Hessian.
        bids: Those for its stand-in. Weights above them make `x` a descent direction.
        rows: The linearised constraints at the step.
        curvature: `x'Hx`, for the true Hessian with the shift.
    """

    x: Array
    y: Array
    bids: Array
    rows: Array
    curvature: Array
    shift: Array

    @classmethod
    def blank(cls, here: Position) -> "Step":
        """Return no step."""
        x, y, zero = map(jnp.zeros_like, (here.model.x, here.model.y, here.model.value))
        return cls(x, y, y, y, zero, zero)

    def change(self, here: Position) -> Array:
        """Return the change of the objective that the quadratic model expects."""
        return lax.stop_gradient(jnp.sum(here.model.gradient * self.x) + self.curvature / 2)


def elastic_size(request: Request) -> int:
    """Return the number of variables in the subproblem."""
    return request.size + 2 * count(request.eq) + count(request.leq)


def elastic_prices(here: Position) -> Array:
    """Return prices at which no row is violated that can be met at a reasonable cost."""
    weights = here.scales.rows
    bid = jnp.max(jnp.abs(here.model.y) / weights)
    return weights * jnp.maximum(_PRICE * here.scales.objective, _OUTBID * bid)


def convexify(here: Position, prices: Array, least: Array, last: Array) -> Convex:
    """Make the Hessian positive definite, if possible without changing Newton's step.

    Curvature across the active rows and bounds is free: while they stay active it only offsets
    their multipliers. Only where that is not enough is a multiple of the metric added, from
    `least` upward; `last` sufficed earlier.
    """
    model, metric, eps = here.model, here.scales.metric, jnp.finfo(least.dtype).eps
    slope, room = _against_bounds(here)
    curvature = curvatures(model.hessian, metric)
    firmness = 1 / compliances(model.jacobian, curvature)
    # So much stiffness would let go of a row or bound before reaching it, or tip a row's price.
    margin = jnp.where(
        here.problem.equal | (model.constraints > 0), prices - jnp.abs(model.y), model.y
    )
    rows = safe_divide(jnp.maximum(margin, 0), 2 * jnp.abs(model.constraints), jnp.inf)
    rows = jnp.where(here.problem.equal | (model.y > 0), rows, 0)
    bounds = jnp.where(slope == 0, 0, safe_divide(jnp.abs(slope), 2 * room, jnp.inf))
    bounds = jnp.where(here.box.lower == here.box.upper, jnp.inf, bounds)
    levels = jnp.array([0, 1, eps**-0.15, eps**-0.4, eps**-0.15], least.dtype)

    def attempt(carry: tuple[Array, Convex, Array]) -> tuple[Array, Convex, Array]:
        tries, shift = carry[0], carry[1].shift
        level = levels[jnp.minimum(tries, len(levels) - 1)]
        shift = jnp.where(tries < len(levels) - 1, shift, next_shift(shift, last))
        stiffness = jnp.minimum(level * firmness, rows)
        matrix = model.hessian + product(model.jacobian.T, stiffness[:, None] * model.jacobian)
        matrix += jnp.diag(jnp.minimum(level * curvature, bounds) + shift * metric)
        return tries + 1, Convex(matrix, stiffness, shift), inverse_factor(matrix)[1]

    first = (jnp.zeros((), jnp.int32), Convex(model.hessian, rows, least), jnp.asarray(False))
    return while_loop(lambda carry: ~carry[2] & (carry[0] < MAX_ATTEMPTS), attempt, first)[1]


def solve_elastic(
    here: Position,
    convex: Convex,
    gradient: Array,
    constraints: Array,
    prices: Array,
    radius: Array | None = None,
) -> Step:
    """Minimise the quadratic model plus each linearised row's violation times its price.

    So there is a solution even where the rows are inconsistent. The step keeps within the bounds,
    and within `radius` of each variable's unit. The last active set is the warm start.
    """
    problem, model, scales = here.problem, here.model, here.scales
    (m, n), p, dtype = model.jacobian.shape, problem.equalities, model.x.dtype
    lower, upper = (bound - here.live.x for bound in problem.box)
    if radius is not None:
        reach = radius * scales.unit
        lower, upper = jnp.maximum(lower, -reach), jnp.minimum(upper, reach)
    # In units of the scales. The elastic variables take up each row's excess, and shortfall.
    elastic = jnp.concatenate([-jnp.eye(m, dtype=dtype), jnp.eye(m, p, dtype=dtype)], axis=1)
    jacobian = scales.rows[:, None] * here.live.jacobian * scales.unit[None, :]
    rows, limits = jnp.concatenate([jacobian, elastic], axis=1), -scales.rows * constraints
    dual_unit = scales.objective * scales.rows
    costs, zeros = prices / dual_unit, jnp.zeros(m + p, dtype)
    qp = QP(
        jnp.pad(scales.unit[:, None] * convex.matrix * scales.unit[None, :], (0, m + p))
        / scales.objective,
        jnp.concatenate([gradient * scales.unit / scales.objective, costs, costs[:p]]),
        rows[p:],
        limits[p:],
        rows[:p],
        limits[:p],
        jnp.concatenate([lower / scales.unit, zeros]),
        jnp.concatenate([upper / scales.unit, zeros + jnp.inf]),
    )
    slope, room = _against_bounds(here)
    push = jnp.where(room <= 0, slope * scales.unit / scales.objective, 0)
    y = model.y / dual_unit
    sides = jnp.concatenate([push, costs - y, (costs + y)[:p]]), jnp.concatenate([-push, zeros])
    guess = Multipliers(y[:p], y[p:], *(jnp.maximum(side, 0) for side in sides))
    result = solve_qp(qp, jnp.zeros_like(qp.q), guess, maxiter=_QP_ITERATIONS)

    x = result.x[:n] * scales.unit
    bids = jnp.concatenate([result.multipliers.eq, result.multipliers.leq]) * dual_unit
    moved = product(model.jacobian, x)
    y = jnp.clip(bids + convex.stiffness * moved, -prices, prices)
    empty = jnp.all(model.jacobian == 0, axis=1) & (model.constraints == 0)
    y = jnp.where(~empty & (problem.equal | ((bids > 0) & (y > 0))), y, 0)
    curvature = jnp.sum(x * (product(model.hessian, x) + convex.shift * scales.metric * x))
    facts = lax.stop_gradient((bids, model.constraints + moved, curvature))
    return Step(x, y, *facts, convex.shift)


def corrected_rows(here: Position, trial_rows: Array, step: Step, correct: Array) -> Array:
    """Return the rows to linearise: with the curvature that the trial showed, if `correct`."""
    return here.live.constraints + jnp.where(correct, trial_rows - step.rows, 0)


def _against_bounds(here: Position) -> tuple[Array, Array]:
    """Return the Lagrangian's gradient, and the room beyond rounding in the way it pushes."""
    model = here.model
    slope = model.gradient + here.products.pull(model.y)
    room = here.box.room(model.x, slope)
    noise = ROUNDINGS * jnp.finfo(room.dtype).eps * here.scales.unit
    return slope, jnp.maximum(room - noise, 0)
