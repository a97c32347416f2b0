"""An interior-point iteration for semidefinite programs, with the HKM direction.

It runs in the embedding of `embedding.py`, for which the dual program is the one in `x`: an
`Iterate` holds `-z` as `x`, `X` as `z`, and `S` as `s`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_lite.convex.complementarity import Gram, newton_step
from jaxopt_lite.convex.cone import symmetric
from jaxopt_lite.convex.embedding import Iterate
from jaxopt_lite.convex.method import Proposal
from jaxopt_lite.convex.optimality import certain, peak
from jaxopt_lite.convex.qp import Point
from jaxopt_lite.convex.semidefinite_problem import SemidefiniteProblem
from jaxopt_lite.convex.step_rules import PATIENCE, Rule, is_idle
from jaxopt_lite.tracing.control import all_finite, fori_loop, select, when

_REACH = 0.95  # matrices lose their centrality sooner than scalars do
_FINISHING_STEPS = 3


class Path(NamedTuple):
    """The iterate, and the number of iterations that achieved nothing."""

    iterate: Iterate
    idle: Array


class _Newton:
    """See `step_rules.Newton`.

    With `X = L L'` and `S = R R'`, scaling each matrix `M` to `L' M R^-T` turns the HKM equations
    into those of `Gram`.
    """

    def __init__(self, problem: SemidefiniteProblem, at: Iterate) -> None:
        self.problem, self.at, self.blocks = problem, at, problem.blocks
        self.L, self.L_inverse = self.blocks.map(_factors, at.z)
        self.R, self.R_inverse = self.blocks.map(_factors, at.s)
        self.pairs = self.blocks.order + (problem.barrier is None)
        self.gap = at.z @ at.s + at.tau * at.kappa
        self.residuals = Point(
            problem.A @ at.z - problem.b * at.tau, at.x @ problem.A + at.s - problem.C * at.tau
        )
        self.gram = Gram(problem.mixing, jax.vmap(self._scaled)(problem.A))
        self.products = self.blocks.map(lambda L, R: L.T @ R, self.L, self.R)
        self.response = self._solve(1, 2 * self.products)

    @property
    def mean(self) -> Array:
        return self.gap / self.pairs

    def direction(self, centering: Array, predictor: Iterate | None = None) -> Iterate:
        (y, X, _, tau, kappa), problem = self.at, self.problem
        target, reduction = centering * self.mean, 1 - centering
        second = jax.tree.map(jnp.zeros_like, self.at) if predictor is None else predictor
        if problem.barrier is not None:
            above = target > problem.barrier
            second = jax.tree.map(lambda v: jnp.where(above, v, 0), second)
            target, reduction = jnp.maximum(target, problem.barrier), jnp.ones_like(reduction)

        def correction(L_inverse: Array, dX: Array, dS: Array, R_inverse: Array) -> Array:
            return (L_inverse @ dX @ dS - target * L_inverse) @ R_inverse.T

        excess = self.blocks.map(correction, self.L_inverse, second.z, second.s, self.R_inverse)
        dy, dX = solved = self._solve(reduction, self.products + excess)
        growth = dkappa = jnp.zeros_like(tau)
        if problem.barrier is None:
            corrections = second.z @ second.s + second.tau * second.kappa
            growth = (self._work(solved) - corrections) / (self.gap - self._work(self.response))
            dy, dX = dy + growth * (y + self.response.x), dX + growth * (X + self.response.z)
            dkappa = (target - second.tau * second.kappa) / tau - (1 + growth) * kappa
        dS = growth * tau * problem.C - dy @ problem.A - reduction * self.residuals.z
        return Iterate(dy, dX, dS, growth * tau, dkappa)

    def room(self, direction: Iterate) -> Array:
        def relative(inverse: Array, change: Array) -> Array:
            scaled = self.blocks.map(lambda F, M: F @ M @ F.T, inverse, change)
            return self.blocks.least_eigenvalue(lax.stop_gradient(scaled))

        inverses = jnp.stack([self.L_inverse, self.R_inverse])
        rates = jax.vmap(relative)(inverses, jnp.stack([direction.z, direction.s]))
        return self.at.room_at(rates, direction)

    def centrality(self, length: Array, direction: Iterate) -> Array:
        def products(X: Array, S: Array) -> Array:
            factor = jnp.linalg.cholesky(X)
            return factor.T @ S @ factor

        _, X, S, tau, kappa = lax.stop_gradient(self.at.moved(length, direction))
        least = self.blocks.least_eigenvalue(self.blocks.map(products, X, S))
        if self.problem.barrier is None:
            least = jnp.minimum(least, tau * kappa)
        return least * self.pairs / (X @ S + tau * kappa)

    def _scaled(self, matrix: Array) -> Array:
        return self.blocks.map(lambda L, M, F: L.T @ M @ F.T, self.L, matrix, self.R_inverse)

    def _solve(self, reduction: Array | float, excess: Array) -> Point:
        rx, rz = self.residuals
        scaled, dy = self.gram.solve(-reduction * rx, excess - reduction * self._scaled(rz))
        unscaled = self.blocks.map(
            lambda L, M, F: symmetric(L @ M @ F), self.L, scaled, self.R_inverse
        )
        return Point(dy, unscaled)

    def _work(self, step: Point) -> Array:
        return self.residuals.x @ step.x - self.residuals.z @ step.z


def _factors(block: Array) -> tuple[Array, Array]:
    factor = jnp.linalg.cholesky(block)
    return factor, solve_triangular(factor, jnp.eye(len(block), dtype=block.dtype), lower=True)


def begin(problem: SemidefiniteProblem) -> Path:
    """Start at the centre of the embedding."""
    identity, one = problem.blocks.identity(problem.dtype), jnp.ones((), problem.dtype)
    kappa = one * (problem.barrier is None)
    iterate = Iterate(jnp.zeros_like(problem.b), identity, identity, one, kappa)
    return Path(iterate, jnp.zeros((), jnp.int32))


def advance(
    problem: SemidefiniteProblem, path: Path, rule: Rule, best: Point, solved: Array
) -> tuple[Path, Proposal]:
    """Step along the central path; at its end, sharpen the point by Newton's method."""
    newton = _Newton(problem, path.iterate)
    length, direction = rule(newton, newton.direction(jnp.zeros_like(newton.gap)), _REACH)
    moved = path.iterate.moved(length, direction)
    sound = all_finite(moved) & (moved.tau > 0)
    moved = select(sound, moved, path.iterate)

    contradictory = peak(problem.conflict) > certain(problem.dtype) ** 0.6
    stuck = path.idle >= PATIENCE
    polished = solved | stuck
    diverging = (moved.is_diverging() | contradictory) & ~solved
    latest = Point(moved.z / moved.tau, -moved.x / moved.tau)
    start = select(stuck, best, latest)  # after a failure, the next try starts closer
    point = when(
        polished,
        lambda: fori_loop(0, _FINISHING_STEPS, lambda _, point: newton_step(problem, point), start),
        latest,
    )
    certificate = Point(moved.z, jnp.where(contradictory, -problem.conflict, -moved.x))
    idle = path.idle + (solved | is_idle(sound, length, newton.mean))
    return Path(moved, idle), Proposal(point, certificate, polished, stuck, diverging)
