"""Models and data that several test files use."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

T = np.linspace(0.0, 4.0, 30)
TRUTH = np.array([2.5, 1.3, 0.5])
P0 = [1.0, 1.0, 0.0]

every_method = pytest.mark.parametrize(
    "method",
    [
        "lm",
        pytest.param("gauss-newton", marks=pytest.mark.slow),
        pytest.param("dogleg", marks=pytest.mark.slow),
        pytest.param(jl.LevenbergMarquardt(matrix_free=True), id="free", marks=pytest.mark.slow),
    ],
)


def decay(t, height, rate, offset):
    return height * jnp.exp(-rate * t) + offset


def numpy_decay(t, height, rate, offset):
    return height * np.exp(-rate * t) + offset


def peak(t, height, centre, width, offset):
    return height * jnp.exp(-0.5 * ((t - centre) / width) ** 2) + offset


def noisy(seed=0, noise=0.05):
    return numpy_decay(T, *TRUTH) + noise * np.random.default_rng(seed).standard_normal(T.size)
