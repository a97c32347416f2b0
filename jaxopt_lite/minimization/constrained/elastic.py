"""The elastic quadratic program of a problem in stages, by steps with its Newton system.

A row's penalty bounds its multiplier, so the solution `v = (x, y)` is a saddle point in a box:

    F(v) = (B x + g + J'y, -(c + J x)) = z_lower - z_upper,      z (v - bound) = 0,  z >= 0.

The primal-dual active-set method finds it in a step or two from a good guess (Hintermüller, Ito
and Kunisch, SIAM J. Optim. 13, 2002). It can cycle, and then path following supplies a better guess
(Nocedal and Wright, section 16.6). A step of either is one factorization.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.tolerances import SUM_ROUNDINGS, precision
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.constrained.descent import newton_system
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.tracing.control import all_finite, select, while_loop

_TRIES = 6  # of the active-set method, from each guess
_PATH_STEPS = 80
_REACH = 0.99  # the fraction of the way to the boundary that a step may go
_CENTERING = (0.02, 0.5)  # the least and largest fraction of the mean product to aim at


class Elastic(NamedTuple):
    """The program, with `B = H + J' diag(stiffness) J + diag(diagonal)`.

    Attributes:
        bounds: The lower and the upper bounds of `v`, as two rows.
    """

    iterate: Iterate
    stiffness: Array
    diagonal: Array
    gradient: Array
    constraints: Array
    bounds: Array

    def force(self, v: Array) -> Array:
        """Return `F(v)`."""
        (x, y), products = self._parts(v), self.iterate.products
        moved = products.jvp(x)
        top = products.hvp(x) + self.diagonal * x + products.vjp(y + self.stiffness * moved)
        return jnp.concatenate([top + self.gradient, -self.constraints - moved])

    def noise(self, v: Array) -> Array:
        """Return the rounding error of `F(v)`."""
        (x, y), products = self._parts(jnp.abs(v)), self.iterate.products
        top = products.abs_hvp(x) + jnp.abs(self.gradient) + products.abs_vjp(y)
        terms = jnp.concatenate([top, jnp.abs(self.constraints) + products.abs_jvp(x)])
        return SUM_ROUNDINGS * precision(v) * terms

    def newton_step(self, weights: Array, rhs: Array) -> Array:
        """Solve `(F' + diag(weights)) dv = rhs`. An infinite weight holds its entry."""
        (on_x, on_y), (top, bottom) = self._parts(weights), self._parts(rhs)
        free, moving = jnp.isfinite(on_x), jnp.isfinite(on_y)
        # The stiffness in `B` and that of the row itself act side by side.
        kept = jnp.where(moving, 1 / (1 + self.stiffness * jnp.where(moving, on_y, 0)), 0)
        softness = jnp.where(moving, kept * on_y, safe_divide(1, self.stiffness, jnp.inf))
        diagonal, zero = self.diagonal + jnp.where(free, on_x, 0), jnp.zeros((), rhs.dtype)
        metric = self.iterate.scaling.metric
        system = newton_system(self.iterate, diagonal, softness, free, metric, zero, zero)
        x, total = system.solve(top, -kept * bottom)
        y = total - self.stiffness * self.iterate.products.jvp(x)
        return jnp.concatenate([x, jnp.where(moving, y, 0)])

    def onto(self, held: Array, v: Array) -> Array:
        """Put the entries that are `held` on their bounds."""
        return jnp.where(held[0], self.bounds[0], jnp.where(held[1], self.bounds[1], v))

    @property
    def is_fixed(self) -> Array:
        """Which entries have equal bounds."""
        return self.bounds[0] >= self.bounds[1]

    @property
    def is_bounded(self) -> Array:
        """Which bounds have a slack and a multiplier."""
        return jnp.isfinite(self.bounds) & ~self.is_fixed[None, :]

    def _parts(self, v: Array) -> list[Array]:
        return jnp.split(v, [self.gradient.size])


class Path(NamedTuple):
    """An interior point, with a slack and a multiplier for each bound, and its last step length."""

    v: Array
    slacks: Array
    duals: Array
    length: Array

    @classmethod
    def start(cls, qp: Elastic) -> "Path":
        """Return a centred point near zero."""
        scales, (lower, upper) = qp.iterate.scaling, qp.bounds
        unit = jnp.concatenate([scales.unit, scales.objective * scales.rows])
        margin = jnp.minimum(unit, (upper - lower) / 2)
        v = jnp.clip(0, lower + margin, upper - margin)
        slacks = jnp.where(qp.is_bounded, _inward(v[None, :] - qp.bounds), 1)
        mu = jnp.max(unit * jnp.abs(jnp.concatenate([qp.gradient, qp.constraints])))
        mu = jnp.maximum(mu, scales.objective)
        return cls(v, slacks, jnp.where(qp.is_bounded, mu / slacks, 0), jnp.ones_like(mu) / 2)

    def mean(self, qp: Elastic) -> Array:
        """Return the mean complementary product."""
        return jnp.sum(self.slacks * self.duals) / qp.is_bounded.sum().astype(self.v.dtype)

    def aims(self, qp: Elastic) -> Array:
        """Return `sigma mu / s`. The shorter the last step was, the more this one centres."""
        target = jnp.clip((1 - self.length) ** 2, *_CENTERING) * self.mean(qp)
        return jnp.where(qp.is_bounded, target / self.slacks, 0)

    def moved(self, qp: Elastic, dv: Array) -> "Path":
        """Go along Newton's step, as far as the slacks and multipliers stay positive."""
        ds = jnp.where(qp.is_bounded, _inward(jnp.stack([dv, dv])), 0)
        dz = self.aims(qp) - self.duals * (1 + ds / self.slacks)
        rate = jnp.maximum(-ds / self.slacks, -safe_divide(dz, self.duals))
        length = 1 / jnp.maximum(rate.max() / _REACH, 1)
        return Path(
            self.v + length * dv, self.slacks + length * ds, self.duals + length * dz, length
        )


class Search(NamedTuple):
    """The state of the two methods.

    Attributes:
        v: The active-set method's point.
        held: The bounds that it takes to be active.
        tries: Its steps that are left. With none, path following goes on if it has `steps` left.
        settled: Whether `v` is the solution.
        goal: The mean product, in units of the objective, at which to try again.
    """

    v: Array
    held: Array
    tries: Array
    settled: Array
    path: Path
    steps: Array
    goal: Array


def solve_in_stages(live: Elastic, y: Array, held: Array) -> tuple[Array, Array]:
    """Return the step and the multipliers, from a guess of `y` and of the active bounds of `x`."""
    qp = Elastic(live.iterate, *lax.stop_gradient(live[1:]))
    size, fixed = qp.gradient.size, qp.is_fixed
    v = jnp.concatenate([jnp.zeros_like(qp.gradient), y])
    held = jnp.concatenate([held, _inward(y[None, :] - qp.bounds[:, size:]) <= 0], axis=1)

    def advance(search: Search) -> Search:
        path, trying = search.path, search.tries > 0
        v = jnp.where(trying, qp.onto(search.held, search.v), path.v)
        weights = jnp.where(trying, 0, jnp.sum(path.duals / path.slacks, axis=0))
        weights = jnp.where(fixed | (trying & search.held.any(axis=0)), jnp.inf, weights)
        barrier = jnp.where(trying, 0, _inward(path.aims(qp)).sum(axis=0))
        dv = qp.newton_step(weights, barrier - qp.force(v))
        return select(trying, _tried(qp, search, v + dv), _followed(qp, search, path.moved(qp, dv)))

    def is_running(search: Search) -> Array:
        return ~search.settled & (search.tries + search.steps > 0)

    tries, steps = jnp.int32(_TRIES), jnp.int32(_PATH_STEPS)
    goal = jnp.asarray(precision(v) ** 0.75, v.dtype)
    first = Search(v, held, tries, jnp.asarray(False), Path.start(qp), steps, goal)
    last = while_loop(is_running, advance, first)
    v, held = select(last.settled, (last.v, last.held), (last.path.v, _closed(qp, last.path)))
    v = live.onto(held & (last.settled | (jnp.arange(v.size) >= size))[None, :], v)
    if live.iterate.problem.request.objective.guarded:
        # `diff="unroll"` takes the derivative of one more step, for the same active set.
        x, y = jnp.split(v, [size])
        point, jacobian = live.iterate.point, live.iterate.live.jacobian
        turned = jacobian.transposed_times(y) - point.jacobian.transposed_times(y)
        force = live.force(v) + jnp.pad(turned, (0, y.size))
        dv = qp.newton_step(
            jnp.where(fixed | held.any(axis=0), jnp.inf, 0 * qp.gradient[0]), -force
        )
        v += dv - lax.stop_gradient(dv)
    x, y = jnp.split(v, [size])
    return x, y


def _tried(qp: Elastic, search: Search, v: Array) -> Search:
    """Hold what has crossed a bound, and let go of what its bound would have to pull."""
    pulled = _inward(jnp.stack([qp.force(v)] * 2)) < -qp.noise(v)[None, :]
    crossed = _inward(v[None, :] - qp.bounds) < 0
    held = jnp.where(search.held, ~pulled, crossed) & qp.is_bounded
    settled = jnp.all(held == (search.held & qp.is_bounded)) & all_finite(v)
    return search._replace(v=v, held=held, tries=search.tries - 1, settled=settled)


def _followed(qp: Elastic, search: Search, path: Path) -> Search:
    """Move along the path. At each goal, hand the point and its active set to the other method."""
    sound, eps = all_finite(path), precision(path.v)
    path = select(sound, path, search.path)
    mean = path.mean(qp) / qp.iterate.scaling.objective
    steps = jnp.where((mean <= eps**2) | ~sound, 0, search.steps - 1)
    reached = (mean <= search.goal) | (steps == 0)
    goal, tries = (
        jnp.where(reached, eps**0.5 * mean, search.goal),
        _TRIES * reached.astype(steps.dtype),
    )
    return Search(path.v, _closed(qp, path), tries, search.settled, path, steps, goal)


def _closed(qp: Elastic, path: Path) -> Array:
    """Return the bounds whose slack has shrunk more than their multiplier since the start."""
    start = Path.start(qp)
    return qp.is_bounded & (path.slacks * start.duals < path.duals * start.slacks)


def _inward(rows: Array) -> Array:
    """Negate the row of the upper bounds."""
    return jnp.stack([rows[0], -rows[1]])
