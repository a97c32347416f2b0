"""Minimization under nonlinear constraints."""

from jaxopt_lite.minimization.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxopt_lite.minimization.constrained.barrier import Barrier
from jaxopt_lite.minimization.constrained.dual_ascent import DualAscent
from jaxopt_lite.minimization.constrained.elimination import eliminate
from jaxopt_lite.minimization.constrained.filter_sqp import FilterSQP
from jaxopt_lite.minimization.constrained.interior_point import NonlinearInteriorPoint
from jaxopt_lite.minimization.constrained.lagrange_newton import LagrangeNewton
from jaxopt_lite.minimization.constrained.penalty import Penalty
from jaxopt_lite.minimization.constrained.sqp import SQP
from jaxopt_lite.minimization.constrained.trust_sqp import TrustSQP

__all__ = [
    "SQP",
    "AugmentedLagrangian",
    "Barrier",
    "DualAscent",
    "FilterSQP",
    "LagrangeNewton",
    "NonlinearInteriorPoint",
    "Penalty",
    "TrustSQP",
    "eliminate",
]
