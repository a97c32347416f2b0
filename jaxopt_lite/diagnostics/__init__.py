"""Checks on a solution, and on the way to it."""

from jaxopt_lite.diagnostics.curvature import classify, condition
from jaxopt_lite.diagnostics.optimality import kkt
from jaxopt_lite.diagnostics.rates import convergence_order

__all__ = ["classify", "condition", "convergence_order", "kkt"]
