"""Minimization of functions with kinks."""

from jaxopt_lite.minimization.nonsmooth import prox
from jaxopt_lite.minimization.nonsmooth.proximal_gradient import ProximalGradient
from jaxopt_lite.minimization.nonsmooth.proximal_point import ProximalPoint
from jaxopt_lite.minimization.nonsmooth.saddle import PrimalDualResult
from jaxopt_lite.minimization.nonsmooth.splitting import primal_dual
from jaxopt_lite.minimization.nonsmooth.subgradient import Subgradient
from jaxopt_lite.minimization.nonsmooth.tikhonov import Tikhonov

__all__ = [
    "PrimalDualResult",
    "ProximalGradient",
    "ProximalPoint",
    "Subgradient",
    "Tikhonov",
    "primal_dual",
    "prox",
]
