"""The measured fluorescence of Photosystem I, with the reference analysis of its `SOURCE.md`."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

import jaxopt_lite as jl
from benchmarks.sets import DATA

ANSWER = {
    "rates": ([0.137936, 0.0252536, 0.00369697], [4.656e-4, 5.366e-5, 6.916e-5]),
    "centre": (-83.85026, 2.981e-3),
    "width": (1.586603, 3.589e-3),
}
"""Each shared parameter's value and standard error."""


def model(t, rates, centre, width, heights, base):
    """Return three decays under a Gaussian response, and a baseline."""
    d, k = (t - centre)[:, None], rates[None, :]
    return base + jnp.exp(-k * d + (k * width) ** 2 / 2 + log_ndtr(d / width - k * width)) @ heights


def fit():
    table = np.genfromtxt(DATA / "photosystem" / "traces.csv", delimiter=",")
    t, traces = table[0, 1:], table[1:, 1:]
    shared = {"rates": [0.2, 0.02, 0.002], "centre": -83, "width": 1.5}
    return jl.global_fit(
        model, t, traces, shared, {"heights": np.ones((len(traces), 3)), "base": 0}
    )
