"""Linear, quadratic and semidefinite programs."""

from jaxopt_lite.convex.interior_point import InteriorPoint
from jaxopt_lite.convex.programs import linprog, quadprog

__all__ = ["InteriorPoint", "linprog", "quadprog"]
