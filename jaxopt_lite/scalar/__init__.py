"""Minimization in one variable."""

from jaxopt_lite.scalar.brent import Brent
from jaxopt_lite.scalar.golden import Golden
from jaxopt_lite.scalar.lipschitz import Lipschitz
from jaxopt_lite.scalar.minimize_scalar import minimize_scalar
from jaxopt_lite.scalar.slopes import Bisection, Cubic, ScalarNewton, Secant

__all__ = [
    "Bisection",
    "Brent",
    "Cubic",
    "Golden",
    "Lipschitz",
    "ScalarNewton",
    "Secant",
    "minimize_scalar",
]
