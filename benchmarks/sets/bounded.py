"""Simulated fits with the bounds that users give, such as an amplitude of at least 0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxopt_lite as jl

INF = np.inf


class Family(NamedTuple):
    """Curves whose true parameters are uniform between `low` and `high`.

    `model` takes the array module first, so that SciPy runs it in NumPy.
    """

    model: Callable
    x: np.ndarray
    low: list
    high: list
    lower: list
    upper: list
    noise: float


def _sigmoid(xp, t, size, middle, width, base, drift):
    return base + drift * t + size / (1 + xp.exp((middle - t) / width))


def _gompertz(xp, t, size, rate, lag, base):
    return base + size * xp.exp(-xp.exp(rate * (lag - t)))


def _peak(xp, t, height, centre, width, base):
    return base + height * xp.exp(-0.5 * ((t - centre) / width) ** 2)


def _two_lines(xp, t, first, left, second, right, width):
    return first / (1 + ((t - left) / width) ** 2) + second / (1 + ((t - right) / width) ** 2)


def _decays(xp, t, fast, short, slow, long, base):
    return base + fast * xp.exp(-t / short) + slow * xp.exp(-t / long)


def _binding(xp, dose, top, half, slope, base):
    return base + top * dose**slope / (half**slope + dose**slope)


def _ringing(xp, t, size, tau, frequency, phase):
    return size * xp.exp(-t / tau) * xp.cos(frequency * t + phase)


# fmt: off
FAMILIES = {
    "sigmoid": Family(_sigmoid, np.arange(48.0), [0.3, 3, 0.8, 0, -2e-3], [2, 46, 4, 0.3, 2e-3],
                      [0, 0, 0.2, -INF, -INF], [INF, 60, 15, INF, INF], 0.02),
    "Gompertz": Family(_gompertz, np.arange(40.0), [0.3, 0.2, 3, 0], [2, 1, 35, 0.2],
                       [0, 0, 0, 0], [INF, 5, 60, INF], 0.02),
    "peak": Family(_peak, np.linspace(-5, 5, 48), [1, -3, 0.4, 0], [3, 3, 1.4, 0.5],
                   [0, -5, 0.05, 0], [INF, 5, INF, INF], 0.1),
    "two lines": Family(_two_lines, np.linspace(0, 10, 48), [0.5, 2, 0.5, 5.5, 0.3],
                        [3, 4.5, 3, 8, 1], [0, 0, 0, 0, 0.05], [INF, 10, INF, 10, 5], 0.05),
    "two decays": Family(_decays, np.linspace(0, 10, 48), [0.2, 0.2, 0.2, 2, 0], [2, 1, 2, 6, 0.1],
                         [0, 0.01, 0, 0.01, 0], [INF, 50, INF, 50, INF], 0.01),
    "binding": Family(_binding, np.append(0, np.geomspace(0.1, 1e3, 11)), [0.2, 1, 0.6, 0],
                      [2, 300, 2.5, 0.2], [0, 1e-3, 0.1, 0], [INF, 1e5, 6, INF], 0.04),
    "ringing": Family(_ringing, np.linspace(0, 6, 48), [0.5, 1, 2.5, -1], [2, 5, 3.5, 1],
                      [0, 0.05, 0, -4], [INF, INF, 10, 4], 0.05),
}
# fmt: on


def _loosened(family, lower):
    return family._replace(lower=lower, upper=[INF] * len(lower))


FAMILIES |= {
    "sigmoid, positive": _loosened(FAMILIES["sigmoid"], [0, 0, 0, -INF, -INF]),
    "sigmoid, size only": _loosened(FAMILIES["sigmoid"], [0, -INF, -INF, -INF, -INF]),
    "sigmoid, above 0": FAMILIES["sigmoid"]._replace(lower=[1e-6, 0, 0.2, -INF, -INF]),
    "peak, above 0": _loosened(FAMILIES["peak"], [1e-3, -INF, 1e-3, 1e-3]),
    "peak, positive": _loosened(FAMILIES["peak"], [0, -INF, 0, 0]),
    "peak, height only": _loosened(FAMILIES["peak"], [0, -INF, -INF, -INF]),
    "two lines, positive": _loosened(FAMILIES["two lines"], [0] * 5),
    "two decays, positive": _loosened(FAMILIES["two decays"], [0] * 5),
    "binding, positive": _loosened(FAMILIES["binding"], [0] * 4),
}

STARTS = ("good", "shared", "poor")


def simulate(family, count, start, seed=0):
    """Return curves, and their starts: near the truth, one for all, or another curve's truth."""
    rng = np.random.default_rng(seed)
    truth, other = rng.uniform(family.low, family.high, (2, count, len(family.low)))
    ys = family.model(np, family.x, *truth.T[..., None])
    ys = ys + family.noise * rng.standard_normal(ys.shape)
    middle = np.broadcast_to((np.array(family.low) + family.high) / 2, truth.shape)
    return ys, {"good": 0.8 * truth + 0.2 * other, "shared": middle, "poor": other}[start]


def costs(family, ys, parameters):
    """Return each curve's cost in float64."""
    with np.errstate(all="ignore"):
        fitted = family.model(np, family.x, *np.asarray(parameters, float).T[..., None])
    return np.sum((fitted - ys) ** 2, axis=1) / 2


def scipy_fits(family, ys, starts):
    """Fit each curve by SciPy's `trf`."""

    def solve(y, start):
        bounds = (family.lower, family.upper)
        return least_squares(lambda p: family.model(np, family.x, *p) - y, start, bounds=bounds).x

    with np.errstate(all="ignore"):
        return np.array(list(map(solve, ys, starts)))


def fitter(family, **options):
    """Return a compiled fit of many curves, each from its own start."""

    def model(x, *parameters):
        return family.model(jnp, x, *parameters)

    bounds = {"lower": family.lower, "upper": family.upper}
    return jax.jit(
        jax.vmap(lambda y, p0: jl.curve_fit(model, family.x, y, p0, **bounds, **options))
    )
