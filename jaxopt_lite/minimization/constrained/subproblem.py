"""The elastic quadratic program that the SQP methods and the l1 penalty take their steps from."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.convex.inner import QP, solve_qp
from jaxopt_lite.core.tolerances import SUM_ROUNDINGS, precision
from jaxopt_lite.interface.result import Multipliers
from jaxopt_lite.linalg import riccati, saddle_point
from jaxopt_lite.linalg.cholesky import inverse_factor, product
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.saddle_point import MAX_ATTEMPTS, next_shift
from jaxopt_lite.minimization.constrained.elastic import Elastic, solve_in_stages
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.problem import count
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.tracing.control import while_loop

_QP_ITERATIONS = 60
# The fraction asked for. The QP's units are |x| and the penalties, which may dwarf the last steps.
_QP_DIGITS = 0.9

# The penalty parameter of a row, in the objective's scale and as a multiple of the multipliers.
_PENALTY, _MARGIN = 100.0, 10.0


class Convex(NamedTuple):
    """A positive definite stand-in for the Hessian: `H + J' diag(stiffness) J + diag(diagonal)`.

    `diagonal` includes `shift` times the metric. A problem in stages forms no `matrix`.
    """

    matrix: Any
    stiffness: Array
    diagonal: Array
    shift: Array


class QPStep(NamedTuple):
    """A solution of the subproblem.

    Attributes:
        y: The multipliers for the true Hessian.
        qp_y: Those for its stand-in. Weights above them make `x` a descent direction.
        rows: The linearised constraints at the step.
        curvature: `x'Hx`, for the true Hessian with the shift.
    """

    x: Array
    y: Array
    qp_y: Array
    rows: Array
    curvature: Array
    shift: Array

    @classmethod
    def blank(cls, iterate: Iterate) -> "QPStep":
        """Return no step."""
        x, y, zero = map(jnp.zeros_like, (iterate.point.x, iterate.point.y, iterate.point.value))
        return cls(x, y, y, y, zero, zero)

    def change(self, iterate: Iterate) -> Array:
        """Return the change of the objective that the quadratic model expects."""
        return lax.stop_gradient(jnp.sum(iterate.point.gradient * self.x) + self.curvature / 2)

    def needs_correction(self, iterate: Iterate, constraints: Array) -> Array:
        """Say whether the curvature of the rows has doubled the violation that it expected."""
        return iterate.infeasibility(constraints) > 2 * iterate.infeasibility(self.rows)


def elastic_size(request: Request) -> int:
    """Return the number of variables in the subproblem."""
    return request.size + 2 * count(request.eq) + count(request.leq)


def elastic_penalties(iterate: Iterate) -> Array:
    """Return penalties at which no row is violated that can be met at a reasonable cost."""
    rows = iterate.scaling.rows
    largest = jnp.max(jnp.abs(iterate.point.y) / rows)
    return rows * jnp.maximum(_PENALTY * iterate.scaling.objective, _MARGIN * largest)


def convexify(iterate: Iterate, penalties: Array, least: Array, last: Array) -> Convex:
    """Make the Hessian positive definite, if possible without changing Newton's step.

    Curvature across the active rows and bounds is free: while they stay active it only offsets
    their multipliers. Only where that is not enough is a multiple of the metric added, from
    `least` upward; `last` sufficed earlier.
    """
    point, metric, eps = iterate.point, iterate.scaling.metric, jnp.finfo(least.dtype).eps
    slope, room = _against_bounds(iterate)
    is_dense = iterate.problem.stages is None
    algebra: Any = saddle_point if is_dense else riccati
    curvature = algebra.curvatures(point.hessian, metric)
    firmness = 1 / algebra.compliances(point.jacobian, curvature)
    # So much stiffness would let go of a row or bound before reaching it, or lift `y` past its
    # penalty.
    margin = jnp.where(
        iterate.problem.equal | (point.constraints > 0), penalties - jnp.abs(point.y), point.y
    )
    rows = safe_divide(jnp.maximum(margin, 0), 2 * jnp.abs(point.constraints), jnp.inf)
    rows = jnp.where(iterate.problem.equal | (point.y > 0), rows, 0)
    bounds = jnp.where(slope == 0, 0, safe_divide(jnp.abs(slope), 2 * room, jnp.inf))
    bounds = jnp.where(iterate.box.lower == iterate.box.upper, jnp.inf, bounds)
    levels = jnp.array([0, 1, eps**-0.15, eps**-0.4, eps**-0.15], least.dtype)

    def attempt(carry: tuple[Array, Convex, Array]) -> tuple[Array, Convex, Array]:
        tries, shift = carry[0], carry[1].shift
        level = levels[jnp.minimum(tries, len(levels) - 1)]
        shift = jnp.where(tries < len(levels) - 1, shift, next_shift(shift, last))
        diagonal = jnp.minimum(level * curvature, bounds) + shift * metric
        stiffness = jnp.minimum(level * firmness, rows)
        if is_dense:
            matrix = point.hessian + product(point.jacobian.T, stiffness[:, None] * point.jacobian)
            matrix += jnp.diag(diagonal)
            definite = inverse_factor(matrix)[1]
        else:
            softness, free = safe_divide(1, stiffness, jnp.inf), jnp.ones_like(diagonal, bool)
            system = riccati.System(point.hessian, point.jacobian, diagonal, softness, free)
            matrix, definite = None, riccati.eliminate(system, 1 / firmness)[2]
        return tries + 1, Convex(matrix, stiffness, diagonal, shift), definite

    blank = Convex(point.hessian if is_dense else None, rows, metric, least)
    first = (jnp.zeros((), jnp.int32), blank, jnp.asarray(False))
    return while_loop(lambda carry: ~carry[2] & (carry[0] < MAX_ATTEMPTS), attempt, first)[1]


def solve_elastic(
    iterate: Iterate,
    convex: Convex,
    gradient: Array,
    constraints: Array,
    penalties: Array,
    radius: Array | None = None,
) -> QPStep:
    """Minimise the quadratic model plus each linearised row's violation times its penalty.

    So there is a solution even where the rows are inconsistent. The step keeps within the bounds,
    and within `radius` of each variable's unit. The last active set is the warm start.
    """
    problem, point, scales = iterate.problem, iterate.point, iterate.scaling
    lower, upper = (bound - iterate.live.x for bound in problem.box)
    if radius is not None:
        reach = radius * scales.unit
        lower, upper = jnp.maximum(lower, -reach), jnp.minimum(upper, reach)
    bounds = lower, upper
    solve = _solve_dense if problem.stages is None else _solve_staged
    x, qp_y = solve(iterate, convex, gradient, constraints, penalties, bounds)

    products = iterate.products
    moved = products.jvp(x)
    y = jnp.clip(qp_y + convex.stiffness * moved, -penalties, penalties)
    empty = (products.abs_jvp(jnp.ones_like(point.x)) == 0) & (point.constraints == 0)
    y = jnp.where(~empty & (problem.equal | ((qp_y > 0) & (y > 0))), y, 0)
    curvature = jnp.sum(x * (products.hvp(x) + convex.shift * scales.metric * x))
    facts = lax.stop_gradient((qp_y, point.constraints + moved, curvature))
    return QPStep(x, y, *facts, convex.shift)


def _solve_staged(
    iterate: Iterate,
    convex: Convex,
    gradient: Array,
    constraints: Array,
    penalties: Array,
    bounds: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Return the step and the multipliers, where a row's penalty bounds its multiplier."""
    least = jnp.where(iterate.problem.equal, -penalties, 0)
    box = jnp.concatenate([jnp.stack(bounds), jnp.stack([least, penalties])], axis=1)
    qp = Elastic(iterate, convex.stiffness, convex.diagonal, gradient, constraints, box)
    slope, room = _against_bounds(iterate)
    held = jnp.stack([(room <= 0) & (slope > 0), (room <= 0) & (slope < 0)])
    return solve_in_stages(qp, iterate.point.y, held)


def _solve_dense(
    iterate: Iterate,
    convex: Convex,
    gradient: Array,
    constraints: Array,
    penalties: Array,
    bounds: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Return the step and the multipliers, from a program with a variable for each violation."""
    point, scales, (lower, upper) = iterate.point, iterate.scaling, bounds
    (m, n), p, dtype = point.jacobian.shape, iterate.problem.equalities, point.x.dtype
    # In units of the scales. The elastic variables take up each row's excess, and shortfall.
    elastic = jnp.concatenate([-jnp.eye(m, dtype=dtype), jnp.eye(m, p, dtype=dtype)], axis=1)
    jacobian = scales.rows[:, None] * iterate.live.jacobian * scales.unit[None, :]
    rows, limits = jnp.concatenate([jacobian, elastic], axis=1), -scales.rows * constraints
    dual_unit = scales.objective * scales.rows
    costs, zeros = penalties / dual_unit, jnp.zeros(m + p, dtype)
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
    slope, room = _against_bounds(iterate)
    push = jnp.where(room <= 0, slope * scales.unit / scales.objective, 0)
    y = point.y / dual_unit
    sides = jnp.concatenate([push, costs - y, (costs + y)[:p]]), jnp.concatenate([-push, zeros])
    guess = Multipliers(y[:p], y[p:], *(jnp.maximum(side, 0) for side in sides))
    tol = precision(y) ** _QP_DIGITS
    result = solve_qp(qp, jnp.zeros_like(qp.q), guess, tol=tol, maxiter=_QP_ITERATIONS)
    qp_y = jnp.concatenate([result.multipliers.eq, result.multipliers.leq]) * dual_unit
    return result.x[:n] * scales.unit, qp_y


def corrected_rows(iterate: Iterate, step: QPStep, correct: Array) -> Array:
    """Return the rows to linearise: with the curvature that the trial showed, if `correct`."""
    return iterate.live.constraints + jnp.where(
        correct, iterate.last.point.constraints - step.rows, 0
    )


def _against_bounds(iterate: Iterate) -> tuple[Array, Array]:
    """Return the Lagrangian's gradient, and the room beyond rounding in the way it pushes."""
    point = iterate.point
    slope = point.gradient + iterate.products.vjp(point.y)
    room = iterate.box.room(point.x, slope)
    noise = SUM_ROUNDINGS * jnp.finfo(room.dtype).eps * iterate.scaling.unit
    return slope, jnp.maximum(room - noise, 0)
