"""Random curves of each of `jl.models`, in any units, with the formulas written in NumPy.

A curve is drawn on [0, 1] and then given units. Its noise is a thirtieth of its range of values.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, voigt_profile

SIGNAL_TO_NOISE = 30

FORMULAS = {
    "gaussian": lambda x, height, center, sigma: (
        height * np.exp(-(((x - center) / sigma) ** 2) / 2)
    ),
    "lorentzian": lambda x, height, center, sigma: height / (1 + ((x - center) / sigma) ** 2),
    "voigt": lambda x, height, center, sigma, gamma: (
        height * voigt_profile(x - center, sigma, gamma) / voigt_profile(0, sigma, gamma)
    ),
    "gaussian_2d": lambda xy, height, centerx, centery, sigmax, sigmay: (
        height
        * np.exp(-(((xy[0] - centerx) / sigmax) ** 2 + ((xy[1] - centery) / sigmay) ** 2) / 2)
    ),
    "exponential": lambda x, amplitude, rate: amplitude * np.exp(-rate * x),
    "biexponential": lambda x, amplitude1, rate1, amplitude2, rate2: (
        amplitude1 * np.exp(-rate1 * x) + amplitude2 * np.exp(-rate2 * x)
    ),
    "stretched_exponential": lambda x, amplitude, rate, beta: (
        amplitude * np.exp(-(np.abs(rate * x) ** beta))
    ),
    "logistic": lambda x, amplitude, center, sigma: amplitude * expit((x - center) / sigma),
    "hill": lambda x, amplitude, ec50, slope: amplitude * (1 - 1 / (1 + (x / ec50) ** slope)),
    "michaelis_menten": lambda x, vmax, km: vmax * x / (km + x),
    "power_law": lambda x, amplitude, exponent: amplitude * x**exponent,
    "damped_sine": lambda x, amplitude, frequency, shift, rate: (
        amplitude * np.exp(-rate * x) * np.sin(frequency * x + shift)
    ),
}
"""Each model without its offset."""

_LINEAR = ("height", "amplitude", "amplitude1", "amplitude2", "vmax")


class Curves(NamedTuple):
    """A row for each curve: the data, the true parameters by name, and the true values."""

    x: np.ndarray
    y: np.ndarray
    parameters: dict
    truth: np.ndarray


def simulate(name, count, points, dtype, seed=0):
    """Return so many curves of a model, with `x` and `y` rounded to `dtype`."""
    rng = np.random.default_rng([seed, points, list(FORMULAS).index(name)])
    rows = []
    while len(rows) < count:
        with np.errstate(all="ignore"):
            if row := _curve(name, rng, points, dtype):
                rows.append(row)
    x, y, parameters, truth = zip(*rows, strict=True)
    stacked = {key: np.array([p[key] for p in parameters]) for key in parameters[0]}
    return Curves(np.array(x), np.array(y), stacked, np.array(truth))


def costs(curves, values):
    """Return each curve's sum of squares about `values`, in float64."""
    missing = np.isnan(curves.y) | np.isnan(curves.x).reshape(len(values), -1, values.shape[1]).any(
        1
    )
    return np.sum(np.where(missing, 0, np.float64(values) - curves.y) ** 2, axis=1)


def _curve(name, rng, points, dtype):
    """Draw one curve; none if float32 could not hold its parameters."""
    x, parameters = _DRAWS[name](rng, points)
    x = x.astype(dtype)
    missing = rng.permutation(points) < rng.choice([0, 0.1, 0.2]) * points
    shape = FORMULAS[name](np.float64(x), **parameters)
    signal = _log_uniform(rng, 1e-12, 1e12)
    factor = _sign(rng) * signal / np.ptp(shape[~missing])
    parameters = {key: p * factor if key in _LINEAR else p for key, p in parameters.items()}
    if not all(1e-25 < abs(parameters[key]) < 1e25 for key in _LINEAR if key in parameters):
        return None
    parameters["offset"] = signal * rng.choice([0, 1, 30, 1000]) * rng.uniform(-1, 1)
    truth = parameters["offset"] + factor * shape
    y = (truth + rng.normal(0, signal / SIGNAL_TO_NOISE, points)).astype(dtype)
    (y if rng.random() < 0.7 else x)[..., missing] = np.nan
    order = rng.permutation(points) if rng.random() < 0.5 else np.arange(points)
    return x[..., order], y[order], parameters, truth[order]


def _log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _sign(rng, negative=0.5):
    return -1 if rng.random() < negative else 1


def _positions(rng, points, kinds=("even", "even", "jittered", "random", "log", "repeated")):
    """Return ascending positions in [0, 1]."""
    match rng.choice(kinds):
        case "even":
            return np.linspace(0, 1, points)
        case "jittered":
            return (np.arange(points) + rng.random(points)) / points
        case "random":
            return np.sort(rng.random(points))
        case "log":
            return np.geomspace(_log_uniform(rng, 1e-5, 0.1), 1, points)
    repeats = 2 if points < 30 else 3
    return (np.arange(points) // repeats) / ((points - 1) // repeats)


def _units(rng, shifts=(0, 1, 30, 1000)):
    """Return a unit, and an origin of up to so many units."""
    unit = _log_uniform(rng, 1e-9, 1e9)
    return unit, unit * rng.choice(shifts) * rng.uniform(-1, 1)


def _place(rng, u, narrowest, widest):
    """Return a centre anywhere or among the points, and a width of at least so many spacings."""
    center = rng.uniform(u[0], u[-1]) if rng.random() < 0.5 else np.quantile(u, rng.random())
    spacing = np.sort(np.abs(np.unique(u) - center))[:3].max() / 1.5
    return center, _log_uniform(rng, min(narrowest * spacing, widest), widest)


def _peak(rng, points):
    u, (unit, origin) = _positions(rng, points), _units(rng)
    center, sigma = _place(rng, u, 0.7, 0.5)
    return origin + unit * u, {"height": 1, "center": origin + unit * center, "sigma": unit * sigma}


def _voigt(rng, points):
    x, p = _peak(rng, points)
    ratio = _log_uniform(rng, 0.02, 50)
    return x, p | {"sigma": p["sigma"] / (1 + ratio), "gamma": p["sigma"] * ratio / (1 + ratio)}


def _spot(rng, points):
    rows = max(k for k in range(1, int(points**0.5) + 1) if points % k == 0)
    image = np.meshgrid(np.linspace(0, 1, points // rows), np.linspace(0, 1, rows))
    uv = np.reshape(image, (2, -1)) if rng.random() < 0.5 else rng.random((2, points))
    xy, parameters = [], {"height": 1}
    for axis, u in zip("xy", uv, strict=True):
        unit, origin = _units(rng)
        xy.append(origin + unit * u)
        parameters["center" + axis] = origin + unit * rng.random()
        parameters["sigma" + axis] = unit * _log_uniform(rng, 0.6 / rows, 0.5)
    return np.array(xy), parameters


def _rate(rng, u, slowest):
    """Return a growth of up to 10 e-folds, or a decay that the first points still see."""
    if rng.random() < 0.25:
        return -_log_uniform(rng, slowest, 10)
    return _log_uniform(rng, slowest, 2 / (np.unique(u)[2] - u[0]))


def _exponential(rng, points):
    u, (unit, origin) = _positions(rng, points), _units(rng, (0, 0, 1, 10))
    return origin + unit * u, {"amplitude": 1, "rate": _rate(rng, u, 0.2) / unit}


def _biexponential(rng, points):
    u, (unit, origin) = _positions(rng, points), _units(rng, (0, 0, 0, 1))
    fast = _rate(rng, u, 2)
    slow = _sign(rng, 0.15) * np.clip(abs(fast) / _log_uniform(rng, 2, 100), 0.3, None)
    slow, x = max(slow, -10), origin + unit * u
    first, second = (1 / np.exp(-rate * x / unit).max() for rate in (fast, slow))
    second *= _sign(rng, 0.3) * _log_uniform(rng, 0.1, 10)
    return x, {
        "amplitude1": first,
        "rate1": fast / unit,
        "amplitude2": second,
        "rate2": slow / unit,
    }


def _stretched(rng, points):
    u, (unit, _) = _positions(rng, points), _units(rng)
    rate = _log_uniform(rng, 0.5, max(1 / np.unique(u)[2], 1))
    return unit * u, {"amplitude": 1, "rate": rate / unit, "beta": _log_uniform(rng, 0.25, 3)}


def _logistic(rng, points):
    u, (unit, origin) = _positions(rng, points), _units(rng)
    center, sigma = _place(rng, u, 0.3, 0.4)
    return origin + unit * u, {
        "amplitude": 1,
        "center": origin + unit * center,
        "sigma": _sign(rng) * unit * sigma,
    }


def _doses(rng, points):
    """Return doses, with or without a control at 0, and one within the range of the others."""
    u = _positions(rng, points, ("even", "random", "repeated"))
    x = _units(rng)[0] * (u if rng.random() < 0.4 else 10 ** (rng.uniform(2, 8) * (u - 1)))
    x[0] *= rng.random() < 0.5
    return x, _log_uniform(rng, x[x > 0].min(), x.max())


def _hill(rng, points):
    x, ec50 = _doses(rng, points)
    return x, {"amplitude": 1, "ec50": ec50, "slope": _log_uniform(rng, 0.3, 8)}


def _michaelis_menten(rng, points):
    x, km = _doses(rng, points)
    return x, {"vmax": 1, "km": km * _log_uniform(rng, 0.3, 3)}


def _power_law(rng, points):
    u, exponent = _positions(rng, points), _sign(rng, 0.4) * _log_uniform(rng, 0.1, 4)
    start = _log_uniform(rng, 1e-3, 2) if rng.random() < 0.3 or (exponent < 0 and u[0] == 0) else 0
    return _units(rng)[0] * (start + u), {"amplitude": 1, "exponent": exponent}


def _damped_sine(rng, points):
    u, (unit, origin) = _positions(rng, points), _units(rng, (0, 0, 1, 5))
    most = 0.95 * (len(np.unique(u)) - 1) / 2
    cycles = _log_uniform(rng, 1, most) if rng.random() < 0.5 else rng.uniform(1, most)
    rate = _log_uniform(rng, 0.1, min(20, most * 1.5)) if rng.random() < 0.8 else -rng.uniform(0, 4)
    return origin + unit * u, {
        "amplitude": 1,
        "frequency": 2 * np.pi * cycles / unit,
        "shift": rng.uniform(-np.pi, np.pi),
        "rate": rate / unit,
    }


_DRAWS = {
    "gaussian": _peak,
    "lorentzian": _peak,
    "voigt": _voigt,
    "gaussian_2d": _spot,
    "exponential": _exponential,
    "biexponential": _biexponential,
    "stretched_exponential": _stretched,
    "logistic": _logistic,
    "hill": _hill,
    "michaelis_menten": _michaelis_menten,
    "power_law": _power_law,
    "damped_sine": _damped_sine,
}
