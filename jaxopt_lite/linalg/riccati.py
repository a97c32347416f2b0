"""Newton's system `[H J'; J -D]` of a problem in stages, by Riccati's recursion.

Going backward, each stage eliminates its next state by the dynamics and then its control, which
leaves the cost-to-go `s'P s / 2` of `s = (x, p)`. The inertia is right exactly if every pivot is
positive (Rao, Wright and Rawlings, J. Optim. Theory Appl. 99, 1998). Time and memory are linear in
the number of stages.

Path and terminal rows enter `P` with their stiffness `1 / D`, and so do the bounds of states. That
is limited, lest it drown the rest of `P`, and iterative refinement makes up the difference.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.linalg.cholesky import inverse_factor, product, restricted
from jaxopt_lite.linalg.compliance import stiffness_limits
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.refinement import refine
from jaxopt_lite.linalg.saddle_point import LEAST_CURVATURE, MAX_ATTEMPTS, next_shift
from jaxopt_lite.linalg.stagewise import Hessian, Jacobian
from jaxopt_lite.tracing.control import scan, while_loop
from jaxopt_lite.tracing.manual_axes import varying

_PASSES = 6


class System(NamedTuple):
    """The matrix `[H + diag(diagonal), J'; J, -diag(softness)]` in the `free` variables.

    A softness is 0 for an equality, and infinite for a row to ignore.
    """

    hessian: Hessian
    jacobian: Jacobian
    diagonal: Array
    softness: Array
    free: Array

    def times(self, v: tuple[Array, Array]) -> tuple[Array, Array]:
        """Multiply a vector that is 0 in the held variables and the ignored rows."""
        (x, y), used = v, jnp.isfinite(self.softness)
        top = self.hessian.times(x) + self.diagonal * x + self.jacobian.transposed_times(y)
        bottom = self.jacobian.times(x) - jnp.where(used, self.softness, 0) * y
        return jnp.where(self.free, top, 0), jnp.where(used, bottom, 0)


class Pivot(NamedTuple):
    """The elimination of `a` from a quadratic in `(a, b)` with the Hessian `[R'R S; S' Q]`.

    Attributes:
        inverse: `R^-T`.
        border: `R^-T S`. What remains of the Hessian is `Q - border'border`.
    """

    inverse: Array
    border: Array

    def reduce(self, on_a: Array, on_b: Array) -> tuple[Array, Array]:
        """Return the right-hand side that remains for `b`, and `R^-T on_a`."""
        half = product(self.inverse, on_a)
        return on_b - product(self.border.T, half), half

    def recover(self, half: Array, b: Array) -> Array:
        """Return `a`, once `b` is known."""
        return product(self.inverse.T, half - product(self.border, b))


class Gains(NamedTuple):
    """What the recursion keeps of a stage.

    Attributes:
        costate: The rows for `x_k+1` of the cost-to-go's Hessian in `(x_k+1, p, u_k)`.
        slip: The elimination of the amount by which soft dynamics yield; `None` for rigid ones.
        control: That of the control.
    """

    costate: Array
    slip: Pivot | None
    control: Pivot


class Riccati(NamedTuple):
    """The factors of a `system`.

    Attributes:
        stiffness: That with which each path and terminal row was eliminated.
        taken: The fraction of each variable's diagonal that the factors have.
        inverse: The inverse factor of the parameters' pivot.
        shift: The multiple of the metric that `H` needed. `system` includes it.
    """

    system: System
    stiffness: Array
    taken: Array
    gains: Gains
    inverse: Array
    shift: Array

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """Solve `H x + J'y = top`, `J x - D y = bottom`, differentiably in these two."""

        def solve(_: object, rhs: tuple[Array, Array]) -> tuple[Array, Array]:
            return self.refined(*rhs, _PASSES)[0]

        rhs = varying((top, bottom))
        return lax.custom_linear_solve(self.system.times, rhs, solve, symmetric=True)

    def refined(self, top: Array, bottom: Array, passes: int) -> tuple[Any, Array]:
        """Solve by at most so many substitutions. Also return the relative error."""
        system = self.system
        rhs = jnp.where(system.free, top, 0), jnp.where(jnp.isfinite(system.softness), bottom, 0)
        return refine(system.times, lambda v: self.substitute(*v), rhs, passes)

    def reaction(self, force: Array) -> Array:
        """Return roughly the multipliers with which the rows take up a force."""
        return self.substitute(force, jnp.zeros_like(self.stiffness))[1]

    def substitute(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """Solve with the factors: the cost-to-go's slope backward, and then the states forward."""
        _, jacobian, diagonal, softness, free = self.system
        sizes, dynamics = jacobian.sizes, jacobian.blocks.interval
        n, m = sizes.states, sizes.carried
        # A bound with the stiffness `d` is the row `x - y / d = top / d`, whose `y` is not kept.
        direct = jnp.where(
            free & (self.taken < 1), (1 - self.taken) * safe_divide(top, diagonal), 0
        )
        top, defects = self.taken * top, sizes.split_rows(bottom).interval
        has_rows = sizes.terminal or sizes.path
        if has_rows:
            top += jacobian.transposed_times(self.stiffness * bottom)
        on_controls, on_states, on_parameters = sizes.split(top)

        def backward(slope: Array, stage: tuple) -> tuple:
            (costate, slip, control), F, defect, on_u, on_x = stage
            after = jnp.concatenate([slope[:n] + on_x, slope[n:], on_u])
            after += product(costate.T, defect)
            pull, yielded = after[:n], None
            if slip is not None:
                after, yielded = slip.reduce(pull, after)
            before = product(F.T, after[:n]) + jnp.pad(after[n:], (n, 0))
            slope, feedforward = control.reduce(before[m:], before[:m])
            return slope, (pull, yielded, feedforward)

        def forward(s: Array, stage: tuple) -> tuple:
            (costate, slip, control), F, defect, pull, yielded, feedforward = stage
            u = control.recover(feedforward, s)
            x = product(F, jnp.concatenate([s, u]))
            if slip is not None:
                x += slip.recover(yielded, jnp.concatenate([x, s[n:], u]))
            y = product(costate, jnp.concatenate([x, s[n:], u])) - pull
            return jnp.concatenate([x - defect, s[n:]]), (u, x - defect, y)

        known = self.gains, dynamics, defects
        last = jnp.zeros(m, top.dtype)
        slope, sweep = scan(backward, last, (*known, on_controls, on_states), reverse=True)
        p = product(self.inverse.T, product(self.inverse, slope[n:] + on_parameters))
        u, x, y = scan(forward, jnp.pad(p, (n, 0)), (*known, *sweep))[1]
        step, y = sizes.join(u, x, p), jnp.pad(y.ravel(), (0, bottom.size - y.size))
        if has_rows:
            y += self.stiffness * (jacobian.times(step) - bottom)
        return self.taken * step + direct, jnp.where(jnp.isfinite(softness), y, 0)


def curvatures(hessian: Hessian, metric: Array) -> Array:
    """Return a positive size for each variable's curvature in the cost-to-go.

    That of a state adds up over the stages, since a change in it lasts.
    """
    sizes, own = hessian.sizes, jnp.abs(hessian.diagonal())
    u, x, p = sizes.split(own)
    lasting = jnp.broadcast_to((x + sizes.split(metric)[1]).sum(0)[None, :], x.shape)
    return sizes.join(u, lasting, p) + LEAST_CURVATURE * metric


def compliances(jacobian: Jacobian, curvature: Array) -> Array:
    """Return about how far each row yields to a unit multiplier; 1 for a row of zeros."""
    compliance = jacobian.squared().times(1 / curvature)
    return jnp.where(compliance > jnp.finfo(curvature.dtype).tiny ** 0.7, compliance, 1)


def factorize(
    system: System, metric: Array, floor: Array, least: Array, last: Array, rigid: bool
) -> Riccati:
    """Factor the system, adding to `H` as small a multiple of `diag(metric)` as will do.

    Args:
        system: The matrix.
        metric: A typical curvature for each variable.
        floor: A small one that is in the variable's own units, or 0.
        least: The first multiple to try.
        last: The last positive one that an earlier matrix needed, or 0.
        rigid: Whether the dynamics are known to have no softness, which saves most of the work.
    """
    sizes, eps = system.jacobian.sizes, jnp.finfo(metric.dtype).eps
    typical = curvatures(system.hessian, metric * (1 + least))
    compliance = compliances(system.jacobian, typical)
    given = jnp.where(system.free, system.diagonal, jnp.inf)
    eliminated = jnp.arange(compliance.size) >= sizes.stages * sizes.states
    diagonal, softness = given, system.softness
    if sizes.terminal or sizes.path or sizes.bounds_states:
        on_states, on_rows = _limits(system, given, floor + least * metric, metric, compliance)
        # What nothing moves takes any stiffness.
        on_states = jnp.where(on_states > 0, on_states, sizes.split(typical)[1])
        u, x, p = sizes.split(given)
        diagonal = sizes.join(u, jnp.minimum(x, on_states), p)
        limit = jnp.where(eliminated, safe_divide(1, on_rows, compliance), 0)
        # Refinement removes the limits. It stops at a far smaller softness, for dependent rows.
        system = system._replace(softness=jnp.maximum(softness, eps**0.6 * limit))
        softness = jnp.maximum(softness, limit)
    taken = jnp.where(system.free, jnp.where(diagonal < given, safe_divide(diagonal, given), 1), 0)

    def attempt(shift: Array) -> tuple[Gains, Array, Array]:
        limited = system._replace(diagonal=diagonal + shift * metric, softness=softness)
        return eliminate(limited, None if rigid else compliance)

    def again(carry: tuple) -> tuple:
        count, shift = carry[:2]
        shift = jnp.where(count == 0, shift, next_shift(shift, last))
        return count + 1, shift, *attempt(shift)

    shapes = jax.eval_shape(attempt, least)
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    first: tuple = (jnp.zeros((), jnp.int32), least, *nothing)
    _, shift, gains, inverse, _ = while_loop(
        lambda carry: ~carry[-1] & (carry[0] < MAX_ATTEMPTS), again, first
    )
    shifted = system._replace(diagonal=system.diagonal + shift * metric)
    stiffness = jnp.where(eliminated, safe_divide(1, softness), 0)
    return Riccati(shifted, stiffness, taken, gains, inverse, shift)


def _limits(
    system: System, diagonal: Array, floor: Array, metric: Array, compliance: Array
) -> tuple[Array, Array]:
    """Return the `stiffness_limits` of the states and of the rows."""
    jacobian, sizes = system.jacobian, system.jacobian.sizes
    own = jnp.abs(system.hessian.diagonal())
    # A control or a parameter also meets the curvature of the states that it moves.
    states = sizes.split(own)[1].ravel()
    moved = jacobian.squared().transposed_times(jnp.pad(states, (0, compliance.size - states.size)))
    total = own + moved + diagonal + floor
    R, _, on_parameters = sizes.split(jnp.where(total > 0, total, LEAST_CURVATURE * metric))
    curvature = sizes.join(R, sizes.split(own + floor)[1], on_parameters)
    bounds, stiffness = sizes.split(diagonal)[1], safe_divide(1, system.softness, jnp.inf)
    slip = sizes.split_rows(jnp.minimum(system.softness, compliance)).interval
    return stiffness_limits(jacobian, curvature, bounds, stiffness, slip)


@jax.jit
def eliminate(system: System, compliance: Array | None) -> tuple[Gains, Array, Array]:
    """Return the gains, the parameters' inverse factor, and whether all pivots are positive.

    `compliance` is a typical softness of each row; `None` takes the dynamics to be rigid. An
    infinite diagonal holds a control or a parameter.
    """
    sizes, H, J = system.jacobian.sizes, system.hessian.blocks, system.jacobian.blocks
    n, m, softness = sizes.states, sizes.carried, sizes.split_rows(system.softness)
    on_controls, on_states, on_parameters = sizes.split(system.diagonal)

    def stiffened(hessian: Array, rows: Array, softness: Array) -> Array:
        return hessian + product(rows.T, rows / softness[:, None])

    def pivot(matrix: Array, diagonal: Array) -> tuple[Array, Array]:
        free = jnp.isfinite(diagonal)
        raised = restricted(matrix, free) + jnp.diag(jnp.where(free, diagonal, 1))
        inverse, positive = inverse_factor(raised)
        return restricted(inverse, free), positive

    def backward(carry: tuple[Array, Array], stage: tuple) -> tuple[tuple[Array, Array], Gains]:
        (P, positive), (W, F, path, on_u, on_x, slack) = carry, stage
        V = jnp.pad(P, (0, sizes.controls)) + jnp.diag(jnp.pad(on_x, (0, len(W) - n)))
        V += stiffened(*path) if sizes.path else 0
        costate, slip = V[:n], None
        if slack is not None:
            # `x_k+1 = F w + d e` at the cost `k e'e / 2`, with `d d = k D`, is finite for any `D`.
            d, k = slack
            inverse, holds = inverse_factor(d[:, None] * V[:n, :n] * d[None, :] + jnp.diag(k))
            inverse, positive = inverse * d[None, :], positive & holds
            slip = Pivot(inverse, product(inverse, costate))
            V -= product(slip.border.T, slip.border)

        def through_dynamics(rows: Array) -> Array:
            return product(F.T, rows[:n]) + jnp.pad(rows[n:], ((n, 0), (0, 0)))

        M = W + through_dynamics(through_dynamics(V).T)
        M = M / 2 + M.T / 2
        inverse, holds = pivot(M[m:, m:], on_u)
        border = product(inverse, M[m:, :m])
        P = M[:m, :m] - product(border.T, border)
        return (P, positive & holds), Gains(costate, slip, Pivot(inverse, border))

    slack = None
    if compliance is not None:
        typical = sizes.split_rows(compliance).interval
        k = 1 / (1 + softness.interval / typical)
        slack = jnp.sqrt(jnp.where(k > 0.5, k * softness.interval, (1 - k) * typical)), k
    path = H.path, J.path, softness.path
    last = stiffened(H.terminal, J.terminal, softness.terminal), jnp.asarray(True)
    stages = H.interval, J.interval, path, on_controls, on_states, slack
    (P, positive), gains = scan(backward, last, stages, reverse=True)
    if not sizes.parameters:
        return gains, P[n:, n:], positive
    inverse, holds = pivot(P[n:, n:], on_parameters)
    return gains, inverse, positive & holds
