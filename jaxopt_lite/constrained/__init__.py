"""Minimization under nonlinear constraints."""

from jaxopt_lite.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxopt_lite.constrained.barrier import Barrier
from jaxopt_lite.constrained.dual_ascent import DualAscent
from jaxopt_lite.constrained.elimination import eliminate
from jaxopt_lite.constrained.filter_sqp import FilterSQP
from jaxopt_lite.constrained.interior_point import NonlinearInteriorPoint
from jaxopt_lite.constrained.lagrange_newton import LagrangeNewton
from jaxopt_lite.constrained.penalty import Penalty
from jaxopt_lite.constrained.shooting import control
from jaxopt_lite.constrained.sqp import SQP
from jaxopt_lite.constrained.trust_sqp import TrustSQP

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
    "control",
    "eliminate",
]
