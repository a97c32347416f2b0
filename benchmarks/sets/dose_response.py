"""The measured dose-response curves, with the reference model of their `SOURCE.md`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

import jaxopt_lite as jl
from benchmarks.sets import DATA


class Form(NamedTuple):
    """A way to write the fit: the model, its start and bounds, and whether doses are logarithms."""

    model: Callable
    p0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    logarithmic: bool

    def load(self):
        """Return the doses, and a row of viabilities for each curve."""
        path = DATA / "dose_response" / "curves.csv"
        table = np.genfromtxt(path, delimiter=",", usecols=range(1, 13), comments=None)
        if self.logarithmic:  # the control has no logarithm
            return np.log10(table[0, 1:] * 1e-9), table[1:, 1:]
        return table[0], table[1:]

    def fit(self, x, y):
        bounds = {"lower": self.lower, "upper": self.upper}
        return jl.curve_fit(self.model, x, y, self.p0, **bounds, nan_policy="omit")

    def costs(self, x, ys, parameters):
        """Return each curve's cost in float64."""
        fitted = self.model(x, *np.asarray(parameters, float).T[..., None])
        return np.nansum((fitted - ys) ** 2, 1) / 2

    def scipy_fits(self, x, ys):
        """Fit each curve as `scipy.optimize.curve_fit` does, keeping those that it gives up on."""

        def solve(y):
            kept, bounds = ~np.isnan(y), (self.lower, self.upper)
            return least_squares(
                lambda p: self.model(x[kept], *p) - y[kept], self.p0, bounds=bounds
            )

        return np.array([solve(y).x for y in ys])


def _logistic(x, pec50, slope, front, back):
    return back + (front - back) / (1 + 10 ** (slope * (x + pec50)))


def _hill(dose, ec50, slope, front, back):
    return back + (front - back) / (1 + (dose / ec50) ** slope)


REFERENCE = Form(_logistic, *np.array([[7, 1, 1, 0.5], [3, 0.1, 0, -0.5], [12, 10, 3, 3]]), True)
HILL = Form(_hill, *np.array([[100, 1, 1, 0.5], [1e-3, 0.1, 0, -0.5], [1e6, 10, 3, 3]]), False)
"""The same start and bounds, with doses in nM and the control at a dose of 0."""
