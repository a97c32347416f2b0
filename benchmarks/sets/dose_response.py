"""The measured dose-response curves, with the reference model of their `SOURCE.md`."""

import numpy as np
from scipy.optimize import least_squares

import jaxopt_lite as jl
from benchmarks.sets import DATA

P0 = np.array([7.0, 1.0, 1.0, 0.5])
LOWER, UPPER = np.array([3.0, 0.1, 0.0, -0.5]), np.array([12.0, 10.0, 3.0, 3.0])


def model(x, pec50, slope, front, back):
    return back + (front - back) / (1 + 10 ** (slope * (x + pec50)))


def load():
    """Return the log doses, and a row of viabilities for each curve."""
    path = DATA / "dose_response" / "curves.csv"
    table = np.genfromtxt(path, delimiter=",", usecols=range(2, 13), comments=None)
    return np.log10(table[0] * 1e-9), table[1:]


def fit(x, y):
    return jl.curve_fit(model, x, y, P0, lower=LOWER, upper=UPPER, nan_policy="omit")


def costs(x, ys, parameters):
    """Return each curve's cost in float64."""
    return np.nansum((model(x, *np.asarray(parameters, float).T[..., None]) - ys) ** 2, 1) / 2


def scipy_fits(x, ys):
    """Fit each curve as `scipy.optimize.curve_fit` does, keeping the fits that it gives up on."""

    def solve(y):
        kept = ~np.isnan(y)
        return least_squares(lambda p: model(x[kept], *p) - y[kept], P0, bounds=(LOWER, UPPER)).x

    return np.array([solve(y) for y in ys])
