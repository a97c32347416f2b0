"""The frequencies that unevenly spaced points hold."""

import math

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.fitting.models.curve import Axis, Curve
from jaxopt_lite.fitting.models.search import RIDGE, UNSEEN
from jaxopt_lite.tracing.control import scan

# Uneven points resolve more than Nyquist's limit for their mean spacing, half a cycle a point.
_CYCLES_PER_POINT = 0.75
# A peak is a cycle wide. So many frequencies a point come within a fifth of a cycle of its top.
_OVERSAMPLING = 2
_FEWEST_FREQUENCIES = 64  # short curves are cheap, and need a finer grid to rank their aliases


def highest_frequency(axis: Axis) -> Array:
    """Return the highest angular frequency to search. Past `pi / gap` a grid has only aliases."""
    gaps = jnp.diff(axis.sorted(), append=1)
    least = jnp.min(jnp.where(gaps > 4 * jnp.finfo(gaps.dtype).eps, gaps, 1))
    return jnp.minimum(math.pi / least, 2 * math.pi * _CYCLES_PER_POINT * axis.u.size)


def spectral_peaks(curve: Curve, axis: Axis, envelope: Array, highest: Array, count: int) -> Array:
    """Return the frequencies of the highest peaks of the variance that a damped sine explains.

    This is Lomb's periodogram with a floating mean (Zechmeister and Kuerster, A&A 496, 2009), under
    an envelope. Each frequency's sines are a rotation of the last one's, so the loop calls none.
    """
    size = max(_OVERSAMPLING * axis.u.size, _FEWEST_FREQUENCIES)
    step, envelope = highest / size, jnp.where(curve.kept, envelope, 0)
    cos, sin = jnp.cos(step * axis.u), jnp.sin(step * axis.u)
    points, energy = jnp.maximum(jnp.sum(curve.kept, dtype=cos.dtype), 1), jnp.sum(envelope**2)
    # The rotations round at each step, so the sums need more of a ridge than a direct fit's.
    ridge = (100 * RIDGE + size * jnp.finfo(cos.dtype).eps) * energy + UNSEEN

    def advance(wave: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        c, s = wave[0] * cos - wave[1] * sin, wave[0] * sin + wave[1] * cos
        sum_c, sum_s, squares = jnp.sum(c), jnp.sum(s), jnp.sum(c * c)
        cc = squares - sum_c**2 / points + ridge
        ss = energy - squares - sum_s**2 / points + ridge
        cs = jnp.sum(c * s) - sum_c * sum_s / points
        yc, ys = jnp.sum(curve.y * c), jnp.sum(curve.y * s)
        return (c, s), (ss * yc**2 - 2 * cs * yc * ys + cc * ys**2) / (cc * ss - cs**2)

    power = scan(advance, (envelope, jnp.zeros_like(envelope)), length=size)[1]
    padded = jnp.pad(power, 1)
    power = jnp.where((power >= padded[:-2]) & (power > padded[2:]), power, 0)

    def take_highest(power: Array, _: None) -> tuple[Array, Array]:
        index = jnp.argmax(power)
        return power.at[index].set(0), index

    return step * (scan(take_highest, power, length=count)[1] + 1).astype(cos.dtype)
