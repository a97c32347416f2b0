"""The primal-dual active-set method, a semismooth Newton method."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.convex import kkt
from jaxopt_lite.convex.method import ConvexMethod, Proposal, State
from jaxopt_lite.convex.optimality import peak
from jaxopt_lite.convex.problem import QuadraticProblem
from jaxopt_lite.convex.qp import Point, RowForm
from jaxopt_lite.core.registry import register
from jaxopt_lite.tracing.control import fori_loop, select

# A large shift lets many rows change at once, and a small one converges fast.
_FIRST_SHIFT, _SHRINK = 0.1, 0.03
_SHRINKING_ROUNDS = 1  # after these, a drift that is not small may be a certificate
_MAX_ROUNDS = 50  # far more than the shrinking shift needs
_LONGEST_ROUND = 30  # with twice the variables: the steps after which rounding must be at fault


class Estimate(NamedTuple):
    """The state of the iteration.

    Attributes:
        trial: `centre.z + (C x - b) / shift`. It is positive in the active rows, and their
            multiplier.
        centre: The point of the proximal term, which moves at the end of each round.
        steps: The Newton steps of this round.
    """

    x: Array
    trial: Array
    centre: Point
    shift: Array
    steps: Array
    rounds: Array


@register("quadprog")
@dataclass(frozen=True)
class PrimalDualActiveSet(ConvexMethod):
    """Newton's method on `z = max(0, z + c (C x - b))`: `"primal-dual-active-set"`.

    Each step takes as active the rows where the argument is positive and solves the KKT system
    for them, so many rows can change at once. The plain method can cycle, and fails on dependent
    rows. So it is run on a proximal problem, with an exact line search, in rounds that move the
    proximal centre. Pick it for many simple bounds, as in obstacle problems, and for warm starts
    where many rows change.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> P = 2 * jnp.eye(9) - jnp.eye(9, k=1) - jnp.eye(9, k=-1)  # a string above a floor
        >>> result = jl.quadprog(P, jnp.ones(9), lower=-3, method="primal-dual-active-set")
        >>> print(f"{result.x[0]:.2f} {result.x[4]:.2f}")
        -2.00 -3.00

    References:
        M. Hintermüller, K. Ito and K. Kunisch, The primal-dual active set strategy as a
        semismooth Newton method, 2002.
        B. Hermans, A. Themelis and P. Patrinos, QPALM: a proximal augmented Lagrangian method for
        nonconvex quadratic programs, 2022.
    """

    name: ClassVar[str] = "primal-dual-active-set"

    def begin(self, problem: QuadraticProblem) -> Estimate:
        """Start at 0, or at the warm start with the rows that are active there."""
        form, zero = problem.form, jnp.zeros((), jnp.int32)
        if problem.start is None or problem.guess is None:
            centre, shift = problem.origin(), jnp.asarray(_FIRST_SHIFT, problem.dtype)
            return Estimate(centre.x, -form.b / shift, centre, shift, zero, zero)
        centre, shift = problem.start, jnp.asarray(_least_shift(problem), problem.dtype)
        trial = centre.z + (form.rows(centre.x) - form.b) / shift
        trial = jnp.where(problem.guess, jnp.maximum(trial, shift**2), trial)
        return Estimate(centre.x, trial, centre, shift, zero, zero)

    def iterate(
        self, problem: QuadraticProblem, state: State, tol: Array
    ) -> tuple[Estimate, Proposal]:
        """Take a Newton step. If it keeps the active set, the round is over."""
        form, (x, trial, centre, shift, steps, rounds) = problem.form, state.own
        used = _active(form, trial)
        z = jnp.where(used, trial, 0)
        residual = Point(
            form.curvature(x) + form.q + form.combine(z) + shift * (x - centre.x),
            jnp.where(used, form.rows(x) - form.b - shift * (z - centre.z), 0),
        )
        dx, dz = kkt.proximal(form, used, shift)(jax.tree.map(jnp.negative, residual))
        change = jnp.where(used, dz, form.rows(dx) / shift)
        settled = jnp.all(_active(form, trial + change) == used)
        length = _line_search(*lax.stop_gradient((form, dx, trial, change, shift)))
        length = jnp.where(settled, 1, length)
        x, trial = x + length * dx, trial + length * change

        used = _active(form, trial)
        point = Point(x, jnp.where(used, trial, 0))
        smaller = jnp.maximum(_SHRINK * shift, _least_shift(problem))
        recentred = jnp.where(used, trial, (form.rows(x) - form.b) / smaller)
        over = settled | (steps >= _LONGEST_ROUND + 2 * x.size)
        following = select(
            over,
            Estimate(x, recentred, point, smaller, 0 * steps, rounds + 1),
            Estimate(x, trial, centre, shift, steps + 1, rounds),
        )
        # Without a solution, the centre drifts off along a certificate.
        drift = jax.tree.map(jnp.subtract, point, centre)
        polished = over & (shift <= _least_shift(problem))
        diverging = (shift * peak(jnp.concatenate(drift)) > tol) & (rounds > _SHRINKING_ROUNDS)
        point = point._replace(x=form.onto_bounds(x, used & polished))
        return following, Proposal(point, drift, polished, rounds >= _MAX_ROUNDS, diverging)


def _least_shift(problem: QuadraticProblem) -> float:
    """Return the shift at which the proximal error and rounding balance."""
    return float(jnp.finfo(problem.dtype).eps) ** 0.5


def _active(form: RowForm, trial: Array) -> Array:
    return form.equal | (form.unequal & (trial > 0))


def _line_search(form: RowForm, dx: Array, trial: Array, change: Array, shift: Array) -> Array:
    """Minimise the augmented Lagrangian along the step, by bisection on its slope."""
    used = _active(form, trial)
    curvature = dx @ form.curvature(dx) / shift + dx @ dx + jnp.sum(jnp.where(used, change**2, 0))

    def slope(length: Array) -> Array:
        """Return the Newton model's slope, plus what the rows that have switched add to it."""
        there = trial + length * change
        switched = _active(form, there).astype(there.dtype) - used
        return (length - 1) * curvature + jnp.sum(switched * there * change)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)  # the length may be of any magnitude
        return select(slope(middle) < 0, (middle, high), (low, middle))

    info, one = jnp.finfo(dx.dtype), jnp.ones_like(shift)
    return fori_loop(0, info.nmant + 6, halve, (info.eps**2 * one, one))[1]
