"""The frequencies that unevenly spaced points hold."""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.fitting.models.curve import Axis, Curve
from jaxopt_lite.fitting.models.search import UNSEEN
from jaxopt_lite.tracing.control import scan

# Uneven points resolve more than Nyquist's limit for their mean spacing, half a cycle a point.
_CYCLES_PER_POINT = 0.75
# A peak is a cycle wide. So many frequencies a point come within a fifth of a cycle of its top.
_OVERSAMPLING = 2
_FEWEST_FREQUENCIES = 64  # short curves are cheap, and need a finer grid to rank their aliases
# Direct sums take points^2 operations. An FFT takes fewer, but is not part of a native kernel.
_FFT_FROM = 2000
_RIDGE = 1e-3  # of the envelope's energy: more than 4,000 rotations round it by in float32
_BLOCK = 4  # frequencies for each pass over the points

Score = Callable[..., Array]


def highest_frequency(axis: Axis) -> Array:
    """Return the highest angular frequency to search. Past `pi / gap` a grid has only aliases."""
    gaps = jnp.diff(axis.sorted(), append=1)
    least = jnp.min(jnp.where(gaps > 4 * jnp.finfo(gaps.dtype).eps, gaps, 1))
    return jnp.minimum(math.pi / least, 2 * math.pi * _CYCLES_PER_POINT * axis.u.size)


def spectral_peaks(curve: Curve, axis: Axis, envelope: Array, highest: Array, count: int) -> Array:
    """Return the frequencies of the highest peaks of the variance that a damped sine explains.

    This is Lomb's periodogram with a floating mean, under an envelope.
    """
    size = max(_OVERSAMPLING * axis.u.size, _FEWEST_FREQUENCIES)
    step, envelope = highest / size, jnp.where(curve.kept, envelope, 0)
    spectrum = _by_fft if axis.u.size > _FFT_FROM else _by_rotation
    power = spectrum(partial(_explained, curve, envelope), curve.y, envelope, step * axis.u, size)
    padded = jnp.pad(power, 1)
    power = jnp.where((power >= padded[:-2]) & (power > padded[2:]), power, 0)

    def take_highest(power: Array, _: None) -> tuple[Array, Array]:
        index = jnp.argmax(power)
        return power.at[index].set(0), index

    return step * (scan(take_highest, power, length=count)[1] + 1).astype(step.dtype)


def _explained(curve: Curve, envelope: Array, *sums: Array) -> Array:
    """Return the variance that the waves `c` and `s` explain, from their sums over the points."""
    c, s, cc, cs, yc, ys = sums
    points, energy = jnp.maximum(jnp.sum(curve.kept, dtype=c.dtype), 1), jnp.sum(envelope**2)
    ridge = _RIDGE * energy + UNSEEN
    ss = energy - cc - s * s / points + ridge
    cc, cs = cc - c * c / points + ridge, cs - c * s / points
    return (ss * yc**2 - 2 * cs * yc * ys + cc * ys**2) / (cc * ss - cs**2)


def _by_rotation(score: Score, y: Array, envelope: Array, angle: Array, size: int) -> Array:
    """Score the waves at multiples of `angle`. Rotating the last one saves the sines."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)

    def advance(wave: tuple[Array, Array], _: object) -> tuple[tuple[Array, Array], Array]:
        scores = []
        for _ in range(_BLOCK):
            c, s = wave = wave[0] * cos - wave[1] * sin, wave[0] * sin + wave[1] * cos
            scores.append(score(*map(jnp.sum, (c, s, c * c, c * s, y * c, y * s))))
        return wave, jnp.stack(scores)

    blocks = scan(advance, (envelope, jnp.zeros_like(envelope)), length=-(-size // _BLOCK))[1]
    return blocks.ravel()[:size]


def _by_fft(score: Score, y: Array, envelope: Array, angle: Array, size: int) -> Array:
    """Score them with the angles rounded to a grid, on which no phase is off by over pi / 4."""
    length = 4 * 2 ** math.ceil(math.log2(size))
    bins = jnp.round(angle * (length / (2 * math.pi))).astype(jnp.int32)
    waves, squares, products = (
        jnp.fft.rfft(jnp.zeros(length, y.dtype).at[bins].add(weights)).conj()
        for weights in (envelope, envelope**2, y * envelope)
    )
    waves, products = waves[1 : size + 1], products[1 : size + 1]
    doubled = squares[2 : 2 * size + 1 : 2]
    cc, cs = (squares[0].real + doubled.real) / 2, doubled.imag / 2
    return score(waves.real, waves.imag, cc, cs, products.real, products.imag)
