"""The stopping test of the proximal gradient method: a backward error, variable by variable.

A proximal step yields a true subgradient of the whole objective at its end. Each entry of it is
compared with the smooth gradient's entry, plus what a relative change of `x` does to that entry.
A few evaluations beside the point, the soundings, measure the latter. So no unit enters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.linalg.probing import signed
from jaxopt_lite.minimization.nonsmooth.sizes import runaway
from jaxopt_lite.minimization.oracle import typical_size
from jaxopt_lite.minimization.smooth.record import ROUNDINGS, precision
from jaxopt_lite.minimization.smooth.stopping import Scene

# A sounding goes this many times as far as the test allows, so that a jump of the gradient at a
# kink cannot pass for curvature.
_OVERSHOOT = 100
_FARTHEST = 0.1
_LOOSEST_EXCUSE = 1e-4  # the most that rounding may excuse, in float32
_VANISHED = 1e3  # roundings of a variable's largest size, below which it may be all noise


class Soundings(NamedTuple):
    """The test's state.

    Attributes:
        rows: By how much each entry of the gradient changed, per relative change of `x`.
        left: The soundings still to make. Until it is 0, the method waits.
        lenient: Whether progress has ceased, so that rounding may excuse more than `tol`.
    """

    rows: Array
    left: Array
    lenient: Array

    @classmethod
    def blank(cls, x: Array) -> "Soundings":
        """Return the state before the first step."""
        return cls(jnp.zeros_like(x), jnp.zeros((), jnp.int32), jnp.asarray(False))

    def place(self, scene: Scene) -> Array:
        """Return where to sound next."""
        x = scene.point.x
        shift = self._distance(scene) * self._size(scene) * signed(x, self.left)
        inside = scene.request.project(x + shift) == x + shift
        return scene.request.project(jnp.where(inside, x + shift, x - shift))

    def heard(self, scene: Scene, turn: Array) -> "Soundings":
        """Take in the change of the gradient at `place`."""
        known = jnp.where(self.left == _count(turn), 0, self.rows)
        rows = jnp.maximum(known, jnp.abs(turn) / self._distance(scene))
        return self._replace(rows=rows, left=self.left - 1)

    def renewed(self, lenient: Array) -> "Soundings":
        """Ask for a fresh round."""
        return self._replace(left=jnp.full_like(self.left, _count(self.rows)), lenient=lenient)

    def limit(self, scene: Scene) -> Array:
        """Return the backward error that passes."""
        excused = min(precision(scene.tol) ** 0.5, _LOOSEST_EXCUSE)
        return jnp.where(self.lenient, jnp.maximum(scene.tol, excused), scene.tol)

    def error(self, scene: Scene, smooth_gradient: Array, step: Array) -> Array:
        """Return the backward error. `scene.gradient` is the subgradient of the whole."""
        x, residual = scene.point.x, jnp.abs(scene.gradient)
        # A sounding may leave the region where the curvature is that which the steps have met.
        rows = jnp.minimum(self.rows, stable_norm(self._size(scene)) / step)
        each = safe_divide(residual, jnp.abs(smooth_gradient) + rows, residual > 0)
        endless = runaway(scene.request, x, residual, scene.record.gain)
        return jnp.minimum(jnp.maximum(jnp.max(each), endless), 1)

    def _distance(self, scene: Scene) -> Array:
        return jnp.clip(_OVERSHOOT * self.limit(scene), precision(scene.tol) ** (1 / 3), _FARTHEST)

    def _size(self, scene: Scene) -> Array:
        """Return `|x|`, with a floor for the variables that tend to 0."""
        size, eps = jnp.abs(scene.point.x), precision(scene.tol)
        rounding = eps * typical_size(scene.request, scene.record.reach)
        noisy = self.lenient & (size <= _VANISHED * rounding)
        floor = jnp.where(noisy, ROUNDINGS * rounding / self.limit(scene), eps * scene.record.reach)
        return jnp.maximum(size, floor)


def _count(x: Array) -> int:
    """Return the soundings in a round: enough that the terms of no row cancel in all of them."""
    return 2 + len(x).bit_length() // 2
