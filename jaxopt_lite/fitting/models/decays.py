"""Exponential decay and growth."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_lite.fitting.models.curve import Axis, Curve
from jaxopt_lite.fitting.models.guarded import floats, log_size, scaled_exp
from jaxopt_lite.fitting.models.model import guessed_by
from jaxopt_lite.fitting.models.rates import Rates, fit_exponential
from jaxopt_lite.fitting.models.search import Search, between
from jaxopt_lite.tracing.control import select

_PAIRED_RATES = 12
_BETAS = np.log([0.4, 0.8, 1.6])
_LEAST_BETA, _GREATEST_BETA = math.log(0.1), math.log(10)


def _guess_exponential(curve: Curve, x: Array) -> Sequence[Array]:
    return fit_exponential(curve, Rates.of(curve, Axis.of(x, curve.kept)))


def _guess_biexponential(curve: Curve, x: Array) -> Sequence[Array]:
    rates = Rates.of(curve, Axis.of(x, curve.kept))
    search = rates.search(curve, terms=2)
    nodes = rates.nodes(_PAIRED_RATES)
    first, second = np.triu_indices(_PAIRED_RATES, 1)
    pairs = search.grid(nodes[first], nodes[second])
    # Two neighbouring nodes can win by mimicking one strong term, and hide a weak one elsewhere.
    single = rates.search(curve)
    strongest = single.refine([single.grid(nodes).best()], 3).theta[0]
    added = search.grid(strongest, nodes)
    best = search.refine(
        [pairs.best(), added.best(nodes < strongest), added.best(nodes > strongest)], 6
    )
    offset, *factors = search.in_units(best)
    one, other = (jnp.stack(term) for term in map(rates.shape_in_units, factors, best.theta))
    fast, slow = select(one[1] > other[1], (one, other), (other, one))
    return *fast[:2], *slow[:2], offset + fast[2] + slow[2]


def _guess_stretched(curve: Curve, x: Array) -> Sequence[Array]:
    axis = Axis.logarithmic(x, curve.kept)

    def shapes(time: Array, beta: Array) -> list[Array]:
        return [_stretched(jnp.exp(beta) * axis.span * (axis.u - time))]

    margin = math.log(10) / axis.span  # the time constant is within a decade of the data
    search = Search(curve, shapes, (-margin, _LEAST_BETA), (1 + margin, _GREATEST_BETA))
    nodes = search.grid(between(-margin / 4, 1 + margin / 4, 12)[:, None], _BETAS[None])
    best = search.refine([nodes.best()], 6)
    (offset, amplitude), (time, beta) = search.in_units(best), best.theta
    return amplitude, jnp.exp(-axis.at(time)), jnp.exp(beta), offset


def _stretched(z: Array) -> Array:
    """Return `exp(-exp(z))`, which is 1 below -40 and 0 above 7 in either float type."""
    return jnp.exp(-jnp.exp(jnp.where(z > 7, 7, jnp.where(z < -40, -40, z))))


@guessed_by(_guess_exponential)
def exponential(x: Any, amplitude: ArrayLike, rate: ArrayLike, offset: ArrayLike) -> Array:
    """Return `offset + amplitude * exp(-rate x)`.

    A negative `rate` is growth. The time constant, lmfit's `decay`, is `1 / rate`.
    """
    x, amplitude, rate, offset = floats(x, amplitude, rate, offset)
    return offset + scaled_exp(amplitude, -rate * x)


@guessed_by(_guess_biexponential)
def biexponential(
    x: Any,
    amplitude1: ArrayLike,
    rate1: ArrayLike,
    amplitude2: ArrayLike,
    rate2: ArrayLike,
    offset: ArrayLike,
) -> Array:
    """Return `offset + amplitude1 * exp(-rate1 x) + amplitude2 * exp(-rate2 x)`.

    The guess has `rate1 >= rate2`, so the faster decay comes first.
    """
    x, amplitude1, rate1, amplitude2, rate2, offset = floats(
        x, amplitude1, rate1, amplitude2, rate2, offset
    )
    return offset + (scaled_exp(amplitude1, -rate1 * x) + scaled_exp(amplitude2, -rate2 * x))


@guessed_by(_guess_stretched)
def stretched_exponential(
    x: Any, amplitude: ArrayLike, rate: ArrayLike, beta: ArrayLike, offset: ArrayLike
) -> Array:
    """Return `offset + amplitude * exp(-|rate x|^beta)`, Kohlrausch's function.

    `beta < 1` stretches the decay, and `beta > 1` compresses it.
    """
    x, amplitude, rate, beta, offset = floats(x, amplitude, rate, beta, offset)
    z = rate * x
    at_zero = jnp.where(beta == 0, math.exp(-1), (beta > 0).astype(z.dtype))
    return offset + amplitude * jnp.where(z == 0, at_zero, _stretched(beta * log_size(z)))
