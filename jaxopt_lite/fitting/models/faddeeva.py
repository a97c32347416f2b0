"""The Voigt profile in real arithmetic, which every back end has.

It is the convolution of a Gaussian with a Lorentzian. The trapezoidal rule for that integral, with
a term for the Lorentzian's pole, converges as `exp(-(pi / h)^2)` in the step `h` (Matta and
Reichel, Math. Comp. 25, 1971). Its terms are positive, so the tails are as accurate as the peak.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.fitting.models.guarded import inverse_unit, least_width, limited


def voigt_shape(distance: Array, sigma: Array, gamma: Array) -> Array:
    """Return `V(distance) / V(0)`, with `V = scipy.special.voigt_profile`.

    A fit to a Gaussian peak wants `gamma < 0` half the time, and would stall on the kink of
    `|gamma|`. So the profile goes on smoothly there, as `2 V(gamma=0) - V(-gamma)`.
    """
    width = jnp.abs(sigma) + jnp.abs(gamma)
    unit, is_spike = inverse_unit(width), width < least_width(width)
    d, s = limited(distance * unit), jnp.where(is_spike, 1, math.sqrt(2) * jnp.abs(sigma) * unit)
    g = jnp.where(is_spike, 0, jnp.where(gamma < 0, -gamma, gamma) * unit)
    # A Gaussian that is narrower than this, beside the Lorentzian, changes no digit.
    s = jnp.maximum(s, jnp.finfo(s.dtype).eps ** 0.6)
    shape = _convolution(d, s, g) * (1 / _convolution(jnp.zeros_like(s + g), s, g))
    return jnp.where(gamma < 0, 2 * jnp.exp(-((d / s) ** 2)) - shape, shape)


def _convolution(d: Array, s: Array, g: Array) -> Array:
    """Return `Re w(x + iy) / s` for `x = d / s` and `y = g / s`, with Faddeeva's function `w`."""
    reach = math.sqrt(-math.log(jnp.finfo(s.dtype).eps / 8))  # exp(-t^2) is negligible past it
    h, x, y = math.pi / reach, d * (1 / s), g / s
    # Of the nodes `k h` and `(k + 1/2) h`, take those that keep at least `h / 4` away from `x`.
    cell = lax.stop_gradient(x) / h
    is_half = jnp.abs(cell - jnp.round(cell)) < 0.25
    nodes = h * (np.arange(math.ceil(reach / h)) + np.array([[0], [0.5]]))
    weights = h / math.pi * np.exp(-(nodes**2)) * np.where(nodes == 0, 0.5, 1)

    def column(a: Array) -> Array:
        return jnp.broadcast_to(a, x.shape)[..., None]

    def chosen(table: np.ndarray) -> Array:
        return jnp.where(column(is_half), table[1].astype(s.dtype), table[0].astype(s.dtype))

    t, square = column(s) * chosen(nodes), column(g * g)
    pairs = 1 / ((column(d) - t) ** 2 + square) + 1 / ((column(d) + t) ** 2 + square)
    pole = _pole(x, jnp.minimum(y, reach), h, is_half) * (1 / s)
    return g * jnp.sum(chosen(weights) * pairs, axis=-1) + jnp.where(y < reach, pole, 0)


def _pole(x: Array, y: Array, h: float, is_half: Array) -> Array:
    """Return `Re 2 exp(-z^2) / (1 +- exp(-2 pi i z / h))`, with + for the nodes `(k + 1/2) h`."""
    # The sines need no large argument: past this, `exp(-x^2)` is zero.
    farthest = math.sqrt(-math.log(jnp.finfo(x.dtype).tiny)) + 1
    x = jnp.clip(x, -farthest, farthest)
    q = jnp.where(is_half, 1, -1) * jnp.exp(-2 * math.pi / h * y)
    angle, turn = 2 * x * y, 2 * math.pi / h * x
    real, imaginary = q + jnp.cos(turn), jnp.sin(turn)
    quotient = (real * jnp.cos(angle) + imaginary * jnp.sin(angle)) / (real**2 + imaginary**2)
    return 2 * q * jnp.exp(y * y - x * x) * quotient
