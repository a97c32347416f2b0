"""The Nelder-Mead simplex method."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.minimization.derivative_free.iterate import Iterate, Sample, put
from jaxopt_lite.minimization.derivative_free.iteration import DerivativeFree, Move
from jaxopt_lite.minimization.derivative_free.problem import Sampled

# What the trial point is for. A phase from 0 on is a vertex that has no value yet.
_REFLECT, _EXPAND, _OUTSIDE, _INSIDE = -1, -2, -3, -4


class Simplex(NamedTuple):
    """The vertices, in no order. A value is NaN while its vertex waits to be evaluated."""

    trial: Array
    vertices: Array
    values: Array
    phase: Array
    reflected: Sample


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class NelderMead(DerivativeFree):
    """Move a simplex downhill by reflecting its worst vertex: `"nelder-mead"`.

    A good reflection is expanded and a poor one contracted; if that fails too, the simplex shrinks
    toward its best vertex. A simplex can collapse away from any minimum, so one that has come to
    rest is tested, and restarted if a lower point turns up. Only the order of the values counts:
    pick it for up to about 10 variables where the function is rough or has kinks.

    Attributes:
        adaptive: Whether the coefficients become milder with the number of variables, as Gao and
            Han's do. Otherwise they are the classic 1, 2, 1/2 and 1/2.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> ridge = lambda x: 10 * jnp.abs(x[0] - 2 * x[1]) + (x[0] - 1) ** 2
        >>> print(jl.minimize(ridge, jnp.array([3.0, 3.0]), method="nelder-mead").x.round(2))
        [1.  0.5]

    References:
        J. A. Nelder and R. Mead, A simplex method for function minimization, Comput. J. 7, 1965.
        F. Gao and L. Han, Implementing the Nelder-Mead simplex algorithm with adaptive parameters,
        Comput. Optim. Appl. 51, 2012.
    """

    name: ClassVar[str] = "nelder-mead"

    adaptive: bool = True

    def default_maxiter(self, problem: Sampled) -> int:
        """Allow 2,000 iterations for each variable."""
        return 2000 * problem.request.size

    def begin(self, iterate: Iterate, frame: Array) -> Simplex:
        """Span the simplex by the rows of the frame."""
        x, value = iterate.best
        vertices = jnp.concatenate([x[None, :] + frame, x[None, :]])
        values = jnp.append(jnp.full_like(x, jnp.nan), value)
        return Simplex(vertices[0], vertices, values, jnp.zeros((), jnp.int32), iterate.best)

    def advance(self, iterate: Iterate, search: Simplex, sample: Sample) -> Move:
        """Take a point into the simplex, or plan the move that its value calls for."""
        _, vertices, values, phase, reflected = search
        n, value = len(sample.x), sample.value
        change = 1 / max(n, 2) if self.adaptive else 1 / 2
        expansion, contraction, shrinkage = 1 + 2 * change, 3 / 4 - change / 2, 1 - change

        worst, best = jnp.argmax(values), jnp.argmin(values)
        second_worst = jnp.max(put(values, worst, values[best]))
        reflecting = phase == _REFLECT
        expand = reflecting & (value < values[best])
        contract = reflecting & (value >= second_worst)
        outside = contract & (value < values[worst])
        shrink = (phase == _OUTSIDE) & (value > reflected.value)
        shrink |= (phase == _INSIDE) & (value >= values[worst])

        fall_back = (phase == _EXPAND) & (value >= reflected.value)
        place = jnp.where(phase >= 0, phase, jnp.where(expand | contract | shrink, -1, worst))
        vertices = put(vertices, place, jnp.where(fall_back, reflected.x, sample.x))
        values = put(values, place, jnp.where(fall_back, reflected.value, value))
        shrunk = shrink & (jnp.arange(n + 1) != best)
        vertices = jnp.where(shrunk[:, None], _toward(vertices, best, shrinkage), vertices)
        values = jnp.where(shrunk, jnp.nan, values)

        waiting, worst = jnp.isnan(values), jnp.argmax(values)  # NaN counts as the greatest
        phase = jnp.select(
            [waiting.any(), expand, outside, contract],
            [worst, _EXPAND, _OUTSIDE, _INSIDE],
            _REFLECT,
        ).astype(jnp.int32)
        reach = jnp.where(expand, expansion, jnp.where(outside, contraction, -contraction))
        reach = jnp.where(expand | contract, reach, 1).astype(value.dtype)
        # Offsets from the best point keep their digits, and a face on a bound stays exactly there.
        offsets = vertices - iterate.best.x[None, :]
        centroid = jnp.sum(put(offsets, worst, 0 * sample.x), axis=0) / n
        trial = iterate.best.x + (centroid + reach * (centroid - offsets[worst]))
        trial = jnp.where(phase >= 0, vertices[worst], trial)
        size = iterate.fraction(
            jnp.max(jnp.abs(offsets), axis=0), values[worst] - iterate.best.value
        )
        return Move(Simplex(trial, vertices, values, phase, sample), phase == _REFLECT, size)


def _toward(vertices: Array, index: Array, fraction: float) -> Array:
    """Return the vertices at a fraction of their distance from one of them."""
    anchor = vertices[index][None, :]
    return anchor + fraction * (vertices - anchor)
