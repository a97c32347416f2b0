"""A decay that misses its data by much, with one active bound and one slack."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxopt_lite as jl
from tests.contract.harness import Family

T = np.linspace(0.0, 3.0, 8)
DECAY, WIGGLE = np.exp(-T), 0.2 * np.cos(4 * T)


def model(t, height, rate, offset):
    return height * jnp.exp(-rate * t) + offset


def data(theta):
    return theta[0] * DECAY.astype(theta.dtype) + theta[1] * WIGGLE.astype(theta.dtype) - 0.3


def lower(theta):
    return jnp.stack([0.0, 0.05, 0.1 * theta[2]]).astype(theta.dtype)


def curve_fit(method, theta, **options):
    p0 = np.array([1.0, 0.5, 0.5], theta.dtype)
    return jl.curve_fit(model, T, data(theta), p0, lower=lower(theta), method=method, **options)


def least_squares(method, theta, **options):
    def residuals(x):
        return model(T.astype(theta.dtype), *x) - data(theta)

    x0 = np.array([1.0, 0.5, 0.5], theta.dtype)
    return jl.least_squares(residuals, x0, lower=lower(theta), method=method, **options)


def exact(theta):
    """The offset is at its bound and the height is linear, which leaves one equation."""
    y = data(theta) - 0.1 * theta[2]

    def height(rate):
        return np.exp(-rate * T) @ y / np.sum(np.exp(-2 * rate * T))

    def slope(rate):
        return (height(rate) * np.exp(-rate * T) - y) @ (T * np.exp(-rate * T))

    rate = brentq(slope, 0.2, 6.0, xtol=1e-15, rtol=1e-15)
    return np.array([height(rate), rate, 0.1 * theta[2]])


def sample(rng):
    return rng.uniform([2.0, 0.2, 0.2], [3.0, 1.5, 1.0])


VARIANTS = {"lm-matrix-free": jl.LevenbergMarquardt(matrix_free=True)}

FAMILIES = [
    Family("curve_fit", curve_fit, sample, exact),
    Family("least_squares", least_squares, sample, exact, variants=VARIANTS),
]
