"""Linear, quadratic and semidefinite programs."""

from jaxopt_lite.convex import lp
from jaxopt_lite.convex.active_set import ActiveSet
from jaxopt_lite.convex.interior_point import InteriorPoint
from jaxopt_lite.convex.primal_dual_active_set import PrimalDualActiveSet
from jaxopt_lite.convex.programs import linprog, quadprog
from jaxopt_lite.convex.results import ConvexResult
from jaxopt_lite.convex.semidefinite import sdp
from jaxopt_lite.convex.simplex import Simplex
from jaxopt_lite.convex.wolfe import WolfePivoting

__all__ = [
    "ActiveSet",
    "ConvexResult",
    "InteriorPoint",
    "PrimalDualActiveSet",
    "Simplex",
    "WolfePivoting",
    "linprog",
    "lp",
    "quadprog",
    "sdp",
]
