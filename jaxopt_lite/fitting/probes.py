"""A way out for a fit in which a bound has switched variables off.

An amplitude of 0 leaves the place and the width of its peak without effect. Such a point is
stationary, but it is a minimum only if the amplitude would stay at 0 wherever the peak is put.
Moving the inert variables costs nothing, so a fit tries other places for them before it ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.core.tolerances import SUM_ROUNDINGS
from jaxopt_lite.fitting.linear_model import LinearModel
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.interface.status import RUNNING, first_status
from jaxopt_lite.linalg.norms import safe_divide

_MAX_PROBES = 16

# A variable is inert if, over its whole range, it changes the residuals by less than this fraction.
# That also covers an amplitude whose bound is a small positive number.
_INERT = 1e-3


class Probes(NamedTuple):
    """The search among the places of the inert variables.

    Attributes:
        reach: How far each variable had to move, when it first had an effect, to change the
            residuals by their norm; 0 until then.
        x: The next probe.
        made: The number of probes so far.
        status: While the next trial point is a probe, how the fit ends if that fails.
    """

    reach: Array
    x: Array
    made: Array
    status: Array

    @classmethod
    def start(cls, problem: LeastSquares) -> "Probes | None":
        """Return the state before any probe; `None` without bounds."""
        if problem.box is None:
            return None
        zeros = jnp.zeros_like(problem.x0)
        return cls(zeros, zeros, jnp.zeros((), jnp.int32), first_status())

    @property
    def pending(self) -> Array:
        """Whether the next trial point is a probe."""
        return self.status != RUNNING

    def plan(self, problem: LeastSquares, model: LinearModel, status: Array) -> "Probes":
        """Return the state, which is `pending` if `status` has to wait for another probe."""
        assert problem.box is not None
        (lower, upper), x = problem.box, model.x
        reach = jnp.where(self.reach > 0, self.reach, model.to_step(jnp.ones_like(x)))
        span = _span(problem, reach)
        low = jnp.where(jnp.isfinite(lower), lower, problem.start - span)
        width = jnp.where(jnp.isfinite(upper), upper, problem.start + span) - low
        inert = (model.to_normalised(width) < _INERT) & (width > 0)
        on_bound = ((x == lower) | (x == upper)) & (lower < upper)
        ends = (status != RUNNING) & (model.misfit > 0)
        pending = ends & jnp.any(on_bound) & jnp.any(inert) & (self.made < _MAX_PROBES)
        probe = problem.project(jnp.where(inert, low + width * _kronecker(self.made, x), x))
        return Probes(reach, probe, self.made + pending, jnp.where(pending, status, RUNNING))

    def accepts(self, problem: LeastSquares, model: LinearModel, probe: LinearModel) -> Array:
        """Say whether a step in one variable, from `probe`, promises less cost than `model` has."""
        assert problem.box is not None
        slope, room = jnp.abs(probe.cosines), problem.box.room(probe.x, probe.cosines)
        limit = probe.to_normalised(jnp.minimum(room, _span(problem, self.reach)))
        step = jnp.minimum(slope, limit)
        promise = jnp.max(step * (2 * slope - step)) * safe_divide(probe.norm, model.norm) ** 2
        return promise + model.reduction(probe) > SUM_ROUNDINGS * model.cost_noise


def _span(problem: LeastSquares, reach: Array) -> Array:
    """Return the distance from the start that stands in for a missing bound."""
    return jnp.where(reach > 0, 2 * reach, jnp.abs(problem.start))


def _kronecker(k: Array, like: Array) -> Array:
    """Return point `k` of the sequence `1/2 + k a mod 1`, which fills the unit cube evenly."""
    a = np.resize(np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]) % 1, len(like))
    return (0.5 + k.astype(like.dtype) * a.astype(like.dtype)) % 1
