"""Evaluations that settle what the derivatives at one point cannot.

Iterates that tend to 0 look the same at every scale, and the same as those that tend to 1e-30. So
0 itself is tried. And a point where the curvature vanishes may be a minimum as of `x^4`, an
inflection as of `x^3`, or on a plateau. So both sides are tried, where the slope must rise.
"""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.probing import signed
from jaxopt_lite.minimization.record import Change
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.minimization.smooth.termination import has_vanished
from jaxopt_lite.tracing.control import when

# Toward a degenerate point, each step leaves a quarter or more of the gradient, and takes a third
# or more off the curvature. Below this fraction the point is regular.
_REGULAR = 0.1
# A probe goes this fraction of the way that the variables have come, and so many roundings.
_NEAR, _LEAST_ROUNDINGS = 0.1, 64


class Kind(IntEnum):
    """What the next evaluation is for. `AHEAD` is followed by its opposite, `BEHIND`."""

    NONE, ZERO, AHEAD, BEHIND = range(4)


class Probe(NamedTuple):
    """The next probe: its `kind`, its `step`, and the variables that have been `zeroed` before."""

    kind: Array
    step: Array
    zeroed: Array

    @classmethod
    def blank(cls, x: Array) -> "Probe":
        """Return the state before the first step."""
        return cls(jnp.zeros((), jnp.int32), jnp.zeros_like(x), jnp.zeros(x.shape, bool))

    @property
    def verifies(self) -> Array:
        """Whether the iterate has passed the test, but for this probe."""
        return self.kind >= Kind.AHEAD.value

    def is_better(self, change: Change, gradient: Array) -> Array:
        """Say whether to go to the probe: if it is exactly stationary at 0, or still downhill."""
        at_zero = (self.kind == Kind.ZERO.value) & jnp.all(gradient == 0) & (change.actual <= 0)
        return at_zero | (self.verifies & (gradient @ change.s < 0) & (change.actual < 0))

    def after(
        self, iterate: Iterate, flattest: Array, passed: Array, is_idle: Array, tol: Array
    ) -> "Probe":
        """Plan the next probe: to either side along `flattest`, if the test has just `passed`."""
        x, vanished = iterate.point.x, has_vanished(iterate, tol)
        zero = is_idle & ~passed & iterate.move.moved & jnp.all(vanished | (iterate.s == 0))
        zero &= jnp.any(vanished & ~self.zeroed & (x != 0))
        behind = (self.kind == Kind.AHEAD.value) & iterate.move.waiting

        def plan() -> Probe:
            step, doubtful = _sideways(iterate, flattest)
            kinds = [kind.value for kind in (Kind.BEHIND, Kind.ZERO, Kind.AHEAD)]
            return Probe(
                kind=jnp.select([behind, zero, doubtful], kinds).astype(jnp.int32),
                step=jnp.where(behind, -self.step, jnp.where(zero, -x * vanished, step)),
                zeroed=jnp.where(zero, vanished, self.zeroed),
            )

        return when(passed | zero | behind, plan, self._replace(kind=jnp.zeros_like(self.kind)))


def _sideways(iterate: Iterate, flattest: Array) -> tuple[Array, Array]:
    """Return the step to a probe, and whether the iterate may be degenerate."""
    (x, _, _, H), g, s, y = iterate.point, iterate.gradient, iterate.s, iterate.y
    way = jnp.abs(iterate.problem.request.travelled(x))
    reach = _NEAR * jnp.where(way > 0, way, iterate.size) + _LEAST_ROUNDINGS * precision(x) * abs(x)
    scale = 1 / iterate.size
    if H is None:
        stationary, has_moved = jnp.all(g == 0), iterate.move.accepted & jnp.any(s != 0)
        direction = jnp.where(stationary, jnp.where(has_moved, s, reach * signed(x)), flattest)
        before = stable_norm(jnp.where(iterate.free, iterate.point.gradient - y, 0))
        regular = ~stationary & (stable_norm(g) <= _REGULAR * before)
    else:
        flat = iterate.free & (jnp.diagonal(H) == 0)
        direction = jnp.where(jnp.any(flat), flat * reach * signed(x), flattest)
        scale = jnp.where(jnp.any(flat), scale, jnp.sqrt(jnp.abs(jnp.diagonal(H))))
        v = safe_divide(flattest, stable_norm(flattest))
        regular = ~jnp.any(flat) & (v @ H @ v > _REGULAR * (jnp.diagonal(H) * v) @ v)
        regular &= jnp.abs(v @ (y - H @ s)) <= _REGULAR * jnp.abs(v @ (H @ s))
    direction = jnp.nan_to_num(direction * iterate.free, posinf=0, neginf=0)
    direction = safe_divide(direction, stable_norm(scale * direction))
    step = direction * jnp.sum(jnp.abs(scale * direction) * (scale * reach))
    return step, jnp.any(step != 0) & ~(regular & iterate.move.moved)
