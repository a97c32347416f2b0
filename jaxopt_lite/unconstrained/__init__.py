"""Smooth minimization, with or without bounds."""

from jaxopt_lite.unconstrained.bfgs import BFGS
from jaxopt_lite.unconstrained.cg import CG
from jaxopt_lite.unconstrained.gradient_descent import GradientDescent
from jaxopt_lite.unconstrained.lbfgs import LBFGS, LBFGSB
from jaxopt_lite.unconstrained.minimize import minimize
from jaxopt_lite.unconstrained.newton import Newton
from jaxopt_lite.unconstrained.newton_cg import NewtonCG
from jaxopt_lite.unconstrained.results import MinimizeResult
from jaxopt_lite.unconstrained.sgd import SGD
from jaxopt_lite.unconstrained.sr1 import SR1
from jaxopt_lite.unconstrained.trust_newton import TrustCauchy, TrustDogleg, TrustExact
from jaxopt_lite.unconstrained.trust_steihaug import TrustSteihaug

__all__ = [
    "BFGS",
    "CG",
    "LBFGS",
    "LBFGSB",
    "SGD",
    "SR1",
    "GradientDescent",
    "MinimizeResult",
    "Newton",
    "NewtonCG",
    "TrustCauchy",
    "TrustDogleg",
    "TrustExact",
    "TrustSteihaug",
    "minimize",
]
