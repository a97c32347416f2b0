"""Common curves, each of which can guess its own parameters from data."""

from jaxopt_lite.fitting.models.decays import biexponential, exponential, stretched_exponential
from jaxopt_lite.fitting.models.oscillation import damped_sine
from jaxopt_lite.fitting.models.peaks import gaussian, gaussian_2d, lorentzian, voigt
from jaxopt_lite.fitting.models.power import power_law
from jaxopt_lite.fitting.models.sigmoids import hill, logistic, michaelis_menten

__all__ = [
    "biexponential",
    "damped_sine",
    "exponential",
    "gaussian",
    "gaussian_2d",
    "hill",
    "logistic",
    "lorentzian",
    "michaelis_menten",
    "power_law",
    "stretched_exponential",
    "voigt",
]
