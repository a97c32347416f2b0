"""Smooth minimization, with or without bounds."""

from jaxopt_lite.minimization.smooth.bfgs import BFGS
from jaxopt_lite.minimization.smooth.cg import CG
from jaxopt_lite.minimization.smooth.gradient_descent import GradientDescent
from jaxopt_lite.minimization.smooth.lbfgs import LBFGS, LBFGSB
from jaxopt_lite.minimization.smooth.newton import Newton
from jaxopt_lite.minimization.smooth.newton_cg import NewtonCG
from jaxopt_lite.minimization.smooth.sgd import SGD
from jaxopt_lite.minimization.smooth.sr1 import SR1
from jaxopt_lite.minimization.smooth.trust_newton import TrustCauchy, TrustDogleg, TrustExact
from jaxopt_lite.minimization.smooth.trust_steihaug import TrustSteihaug

__all__ = [
    "BFGS",
    "CG",
    "LBFGS",
    "LBFGSB",
    "SGD",
    "SR1",
    "GradientDescent",
    "Newton",
    "NewtonCG",
    "TrustCauchy",
    "TrustDogleg",
    "TrustExact",
    "TrustSteihaug",
]
