"""How well the data determine a fit: intervals, derived quantities, bands and covariances."""

from jaxopt_lite.fitting.uncertainty.curvature import covariance
from jaxopt_lite.fitting.uncertainty.profiles import profile
from jaxopt_lite.fitting.uncertainty.propagation import band, propagate
from jaxopt_lite.fitting.uncertainty.resampling import bootstrap
from jaxopt_lite.fitting.uncertainty.results import BootstrapResult, ProfileResult

__all__ = [
    "BootstrapResult",
    "ProfileResult",
    "band",
    "bootstrap",
    "covariance",
    "profile",
    "propagate",
]
