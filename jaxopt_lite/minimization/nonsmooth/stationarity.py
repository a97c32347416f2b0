"""The stopping test of the proximal gradient method: a backward error, variable by variable.

A proximal step yields a true subgradient of the whole objective at its end. Each entry of it is
compared with the smooth gradient's entry, plus what a relative change of `x` does to that entry.
A few evaluations beside the point, the probes, measure the latter. So no unit enters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.tolerances import ROUNDINGS, precision
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.probing import signed
from jaxopt_lite.minimization.nonsmooth.sizes import runaway
from jaxopt_lite.minimization.oracle import Point
from jaxopt_lite.minimization.record import Record
from jaxopt_lite.minimization.request import Request
from jaxopt_lite.steps.scaling import typical_size

# A probe goes this many times as far as the test allows, so that a jump of the gradient at a
# kink cannot pass for curvature.
_OVERSHOOT = 100
_FARTHEST = 0.1
_LOOSEST_EXCUSE = 1e-4  # the most that rounding may excuse, in float32
_VANISHED = 1e3  # roundings of a variable's largest size, below which it may be all noise


class Iterate(NamedTuple):
    """What the test looks at. The point has the whole objective, and a subgradient of it."""

    request: Request
    point: Point
    record: Record
    tol: Array


class Probes(NamedTuple):
    """The test's state.

    Attributes:
        rows: By how much each entry of the gradient changed, per relative change of `x`.
        left: The probes still to make. Until it is 0, the method waits.
        lenient: Whether progress has ceased, so that rounding may excuse more than `tol`.
    """

    rows: Array
    left: Array
    lenient: Array

    @classmethod
    def blank(cls, x: Array) -> "Probes":
        """Return the state before the first step."""
        return cls(jnp.zeros_like(x), jnp.zeros((), jnp.int32), jnp.asarray(False))

    def place(self, iterate: Iterate) -> Array:
        """Return where to probe next."""
        x = iterate.point.x
        shift = self._distance(iterate) * self._size(iterate) * signed(x, self.left)
        inside = iterate.request.project(x + shift) == x + shift
        return iterate.request.project(jnp.where(inside, x + shift, x - shift))

    def after(self, iterate: Iterate, y: Array) -> "Probes":
        """Take in the change of the gradient at `place`."""
        known = jnp.where(self.left == _count(y), 0, self.rows)
        rows = jnp.maximum(known, jnp.abs(y) / self._distance(iterate))
        return self._replace(rows=rows, left=self.left - 1)

    def renewed(self, lenient: Array) -> "Probes":
        """Ask for a fresh round."""
        return self._replace(left=jnp.full_like(self.left, _count(self.rows)), lenient=lenient)

    def limit(self, iterate: Iterate) -> Array:
        """Return the backward error that passes."""
        excused = min(precision(iterate.tol) ** 0.5, _LOOSEST_EXCUSE)
        return jnp.where(self.lenient, jnp.maximum(iterate.tol, excused), iterate.tol)

    def error(self, iterate: Iterate, smooth_gradient: Array, step: Array) -> Array:
        """Return the backward error. `iterate.point.gradient` is the subgradient of the whole."""
        x, residual = iterate.point.x, jnp.abs(iterate.point.gradient)
        # A probe may leave the region where the curvature is that which the steps have met.
        rows = jnp.minimum(self.rows, stable_norm(self._size(iterate)) / step)
        each = safe_divide(residual, jnp.abs(smooth_gradient) + rows, residual > 0)
        endless = runaway(iterate.request, x, residual, iterate.record.reduction)
        return jnp.minimum(jnp.maximum(jnp.max(each), endless), 1)

    def _distance(self, iterate: Iterate) -> Array:
        return jnp.clip(
            _OVERSHOOT * self.limit(iterate), precision(iterate.tol) ** (1 / 3), _FARTHEST
        )

    def _size(self, iterate: Iterate) -> Array:
        """Return `|x|`, with a floor for the variables that tend to 0."""
        size, eps = jnp.abs(iterate.point.x), precision(iterate.tol)
        rounding = eps * typical_size(iterate.record.largest, iterate.request.start)
        noisy = self.lenient & (size <= _VANISHED * rounding)
        floor = jnp.where(
            noisy, ROUNDINGS * rounding / self.limit(iterate), eps * iterate.record.largest
        )
        return jnp.maximum(size, floor)


def _count(x: Array) -> int:
    """Return the probes in a round: enough that the terms of no row cancel in all of them."""
    return 2 + len(x).bit_length() // 2
