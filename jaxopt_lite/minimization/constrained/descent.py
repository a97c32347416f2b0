"""Projected Newton steps on `f + sum(psi(c))`: for restoration and the sequential methods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg import riccati
from jaxopt_lite.linalg.cholesky import inverse_factor, product, restricted
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.probing import evened, row_norms
from jaxopt_lite.linalg.saddle_point import MAX_ATTEMPTS, SaddlePoint, Shifts, factorize, next_shift
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.steps.truncated_cg import truncated_cg
from jaxopt_lite.tracing.control import while_loop

ARMIJO = 1e-4
"""A step is kept if it gains this fraction of what its slope promised."""

_MAX_STRETCH = 10.0  # no step moves a variable by more than this many of its units
_BACKTRACK = 0.3
_FIRST_DAMPING, _DAMPING_GROWTH = 1e-3, 4.0
_MAX_FAILURES = 25
# A variable is taken to resist at least so much as to change its forces by this fraction in a unit.
_LEAST_STIFFNESS = 1e-3

# A variable with room for less than this fraction of its step is held, in up to so many passes.
_BLOCKED, _MAX_PASSES = 1e-3, 4


class Search(NamedTuple):
    """The state of a descent.

    Attributes:
        failures: The trials rejected since the last step.
        damping: The least multiple of the metric to add to the Hessian.
        shifts: The multiples that the Hessian has needed.
        predicted: The first-order change of the function at the trial point.
    """

    failures: Array
    damping: Array
    shifts: Shifts
    predicted: Array

    @classmethod
    def start(cls, dtype: jnp.dtype) -> "Search":
        """Begin with undamped full steps."""
        zero = jnp.zeros((), dtype)
        return cls(jnp.zeros((), jnp.int32), zero, Shifts(zero, zero), zero)

    def accepts(self, change: Array, noise: Array) -> Array:
        """Apply Armijo's rule."""
        return change <= ARMIJO * jnp.minimum(self.predicted, 0) + noise

    def after(self, accepted: Array) -> "Search":
        """Shorten and damp the step after a failure, and relax after a success."""
        relaxed = jnp.where(self.failures == 0, self.damping / _DAMPING_GROWTH**2, self.damping)
        relaxed = jnp.where(relaxed < _FIRST_DAMPING**2, 0, relaxed)
        raised = jnp.maximum(_DAMPING_GROWTH * self.damping, _FIRST_DAMPING)
        damping = jnp.where(accepted, relaxed, jnp.where(self.failures > 0, raised, self.damping))
        shifts = self.shifts.after(accepted)
        return Search(jnp.where(accepted, 0, self.failures + 1), damping, shifts, self.predicted)

    @property
    def exhausted(self) -> Array:
        """Whether no shorter step is worth a trial."""
        return self.failures >= _MAX_FAILURES


def descend(
    iterate: Iterate,
    search: Search,
    y: Array,
    stiffness: Array,
    metric: Array,
    dense_step: Callable[..., tuple[Array, Array, Array]],
) -> tuple[Search, Array, Array]:
    """Return the next trial point, and the `psi'` that the linearised rows predict there.

    `y` is `psi'` with its derivatives, and `stiffness` is `psi''`. A variable that is pushed toward
    a bound gets the curvature that would stop it there (Coleman and Li, SIAM J. Optim. 6, 1996).
    `dense_step` is one of the two below, for a problem with matrices.
    """
    point, box, shifts = iterate.point, iterate.box, search.shifts
    live = iterate.live_slope(y)
    slope = lax.stop_gradient(live)
    room = box.room(point.x, slope)
    free = room > jnp.finfo(room.dtype).eps ** 2 * iterate.scaling.unit
    bound_curvature = jnp.where(free, safe_divide(jnp.abs(slope), room), 0)
    if iterate.problem.matrix_free:
        diagonal = bound_curvature + search.damping * metric
        step = _truncated_newton(
            iterate, jnp.where(free, -live, 0), stiffness, diagonal, free, metric
        )
        ahead = y + stiffness * iterate.products.jvp(step)
    else:
        step, ahead, shift = dense_step(
            iterate, search, y, stiffness, bound_curvature, free, metric
        )
        shifts = shifts.record(shift, search.damping)
    stretch = jnp.max(jnp.abs(lax.stop_gradient(step)) / iterate.scaling.unit)
    length = _BACKTRACK ** search.failures.astype(room.dtype)
    length /= jnp.maximum(1, stretch / _MAX_STRETCH)
    bound = jnp.where(slope > 0, iterate.problem.box.lower, iterate.problem.box.upper)
    x = iterate.problem.request.project(jnp.where(free, iterate.live.x + length * step, bound))
    predicted = jnp.sum(slope * (lax.stop_gradient(x) - point.x))
    return search._replace(shifts=shifts, predicted=predicted), x, y + length * (ahead - y)


def primal_step(
    iterate: Iterate,
    search: Search,
    y: Array,
    stiffness: Array,
    bound_curvature: Array,
    free: Array,
    metric: Array,
) -> tuple[Array, Array, Array]:
    """Return Newton's step, `psi'` at its end, and the shift, by the normal equations.

    They are a third of the program of `primal_dual_step`, and accurate enough without an objective
    for the stiff rows to drown. Variables that the step would drive out of the box are held.
    """
    jacobian, slope = iterate.point.jacobian, iterate.live_slope(y)
    squares = product(jacobian.T, stiffness[:, None] * jacobian)
    # Without this floor, rounding would set the step where the rows leave it open.
    diagonal = bound_curvature + jnp.finfo(bound_curvature.dtype).eps ** 0.75 * jnp.diagonal(
        squares
    )
    matrix, steady = iterate.point.hessian + squares, lax.stop_gradient(slope)

    def attempt(carry: Any) -> Any:
        count, shift, free = carry[:3]
        raised = jnp.diag(jnp.where(free, diagonal + shift * metric, 1))
        inverse, definite = inverse_factor(restricted(matrix, free) + raised)
        inverse = restricted(inverse, free)
        moving = free & _has_room(iterate, -product(inverse.T, product(inverse, steady)))
        shift = jnp.where(definite, shift, next_shift(shift, search.shifts.earlier))
        return count + 1, shift, moving, inverse, definite & jnp.all(moving == free)

    _, shift, _, inverse, _ = while_loop(
        lambda carry: ~carry[4] & (carry[0] < MAX_ATTEMPTS),
        attempt,
        (jnp.zeros((), jnp.int32), search.damping, free, matrix, jnp.asarray(False)),
    )
    step = -product(inverse.T, product(inverse, slope))
    return step, y + stiffness * product(jacobian, step), shift


def primal_dual_step(
    iterate: Iterate,
    search: Search,
    y: Array,
    stiffness: Array,
    bound_curvature: Array,
    free: Array,
    metric: Array,
) -> tuple[Array, Array, Array]:
    """Return Newton's step, `psi'` at its end, and the shift.

    In primal-dual form, about the iterate's multipliers, the system stays accurate however stiff
    the rows are. It is solved again without the variables that it would drive out of the box.
    """
    stiff, softness = stiffness > 0, safe_divide(1, stiffness, jnp.inf)
    base = jnp.where(stiff, iterate.live.y, y)
    top, bottom = -iterate.live_slope(base), (base - y) * jnp.where(stiff, softness, 0)
    steady = lax.stop_gradient((top, bottom))

    def factor(free: Array) -> SaddlePoint | riccati.Riccati:
        least, last = search.damping, search.shifts.earlier
        return newton_system(iterate, bound_curvature, softness, free, metric, least, last)

    def hold_blocked(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        passes, free = carry[0], carry[3]
        system = factor(free)
        step = system.solve(jnp.where(free, steady[0], 0), steady[1])[0]
        return passes + 1, system, free, free & _has_room(iterate, step)

    def is_running(carry: tuple[Any, ...]) -> Array:
        return (carry[0] == 0) | ((carry[0] < _MAX_PASSES) & jnp.any(carry[2] != carry[3]))

    if iterate.problem.request.box is None:
        system = factor(free)
    else:
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(factor, free))
        first = (jnp.zeros((), jnp.int32), blank, free, free)
        _, system, free, _ = while_loop(is_running, hold_blocked, first)
    step, change = system.solve(jnp.where(free, top, 0), bottom)
    return step, base + change, system.shift


def _has_room(iterate: Iterate, step: Array) -> Array:
    room = jnp.where(
        step < 0, iterate.point.x - iterate.box.lower, iterate.box.upper - iterate.point.x
    )
    return room >= _BLOCKED * jnp.abs(step)


def newton_system(
    iterate: Iterate,
    diagonal: Array,
    softness: Array,
    free: Array,
    metric: Array,
    least: Array,
    last: Array,
    *,
    rigid: bool = False,
) -> SaddlePoint | riccati.Riccati:
    """Factor `[H + diagonal, J'; J, -softness]` in the free variables. The others stay put.

    `rigid` says that no equality has any softness.
    """
    if iterate.problem.stages is not None:
        point = iterate.point
        system = riccati.System(point.hessian, point.jacobian, diagonal, softness, free)
        forces = point.objective_factor * jnp.abs(point.gradient)
        forces += abs(point.jacobian).transposed_times(jnp.abs(point.y))
        floor = _LEAST_STIFFNESS * forces / iterate.scaling.unit
        return riccati.factorize(system, metric, floor, least, last, rigid)
    hessian = restricted(iterate.point.hessian, free) + jnp.diag(jnp.where(free, diagonal, metric))
    jacobian = jnp.where(free[None, :], iterate.point.jacobian, 0)
    return factorize(hessian, jacobian, softness, metric, least, last)


def _truncated_newton(
    iterate: Iterate, rhs: Array, stiffness: Array, diagonal: Array, free: Array, metric: Array
) -> Array:
    """Solve without matrices, by preconditioned conjugate gradients up to negative curvature."""
    products, eps = iterate.products, jnp.finfo(rhs.dtype).eps

    def multiply(v: Array) -> Array:
        stiff = products.vjp(stiffness * products.jvp(v))
        return jnp.where(free, products.hvp(v) + stiff + diagonal * v, 0)

    unit = iterate.scaling.unit
    sizes = row_norms(multiply, jnp.where(free, unit, 0)) / unit + eps * metric
    inverse = 1 / jnp.maximum(evened(sizes, free), diagonal)

    def solve(_: object, b: Array) -> Array:
        step = truncated_cg(multiply, -b, None, eps**0.25, lambda v: inverse * v)[0]
        return jnp.where(jnp.any(step != 0), step, inverse * b)

    return lax.custom_linear_solve(multiply, rhs, solve, symmetric=True)
