"""Nonlinear least squares and curve fitting."""

from jaxopt_lite.fitting.curve_fit import curve_fit
from jaxopt_lite.fitting.dogleg import Dogleg
from jaxopt_lite.fitting.gauss_newton import GaussNewton
from jaxopt_lite.fitting.least_squares import least_squares
from jaxopt_lite.fitting.levenberg_marquardt import LevenbergMarquardt
from jaxopt_lite.fitting.ransac import RansacResult, ransac
from jaxopt_lite.fitting.results import FitResult, LeastSquaresResult

__all__ = [
    "Dogleg",
    "FitResult",
    "GaussNewton",
    "LeastSquaresResult",
    "LevenbergMarquardt",
    "RansacResult",
    "curve_fit",
    "least_squares",
    "ransac",
]
