"""Where a local search puts its next point.

A method's own step is taken only if it stays inside the bracket and halves the step before the
last. Otherwise the bracket is divided, or grown toward a side without a bound, so that every
method converges.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.scalar.bracket import Bracket
from jaxopt_lite.scalar.problem import Univariate
from jaxopt_lite.scalar.state import Plan, horizon
from jaxopt_lite.tracing.control import select

# A bound is evaluated once the best point is within this fraction of the way from the start.
_NEAR_BOUND = 1e-2

# Toward a side without a bound, a model is trusted for this many times the present scale.
_EXTRAPOLATION = 100


def place(
    problem: Univariate,
    bracket: Bracket,
    last: Plan,
    proposal: tuple[Array, Array],
    section: float,
    least: Array,
) -> Plan:
    """Plan a step of at least `least`: the proposal, or `section` of the longer side."""
    x, far, growth = bracket.best.x, bracket.far.sample.x, last.growth
    below, above = lax.stop_gradient(bracket.gaps)
    outward, endless = jnp.where(below > above, -1, 1), jnp.isinf(far)
    whole = jnp.where(endless, x, far) - x

    step, valid = proposal
    inside = (-below < step) & (step < above)
    shrinking = (jnp.abs(step) < last.steps[1] / 2) & (last.steps[1] > least)
    reach = _EXTRAPOLATION * jnp.maximum(jnp.abs(x), growth.stride)
    # A step too short to tell from `x` may seem to leave a bracket that ends there.
    trusted = valid & (inside | (jnp.abs(step) < least)) & shrinking
    trusted &= ~endless | (jnp.abs(step) <= reach)
    beyond = valid & ~inside & (step * outward > 0)
    cramped = trusted & (jnp.minimum(below + step, above - step) < least)
    step = jnp.where(trusted, step, jnp.where(endless, outward * growth.stride, section * whole))
    # The closing step: it should fail, and so bring the far end in.
    step = jnp.where(cramped | (jnp.abs(step) < least), outward * least, step)
    trial = jnp.clip(x + step, -horizon(x), horizon(x))

    # A minimum on a bound would be approached for ever, so the bound itself is tried.
    for end, gap, sign in ((bracket.low, below, -1), (bracket.high, above, 1)):
        near = gap <= _NEAR_BOUND * jnp.abs(end.sample.x - problem.start)
        due = near | (jnp.maximum(below, above) <= 2 * least) | (beyond & (outward == sign))
        trial = jnp.where(due & ~end.seen & (gap > 0) & (gap < jnp.inf), end.sample.x, trial)

    length = lax.stop_gradient(jnp.abs(step))
    room = lax.stop_gradient(jnp.where(endless, length, jnp.abs(whole)))
    return Plan(
        problem.interval.project(trial),
        (length, jnp.where(trusted, last.steps[0], room)),
        select(endless & ~trusted, growth.after(length), growth),
    )
