"""Smooth minimization, with or without bounds."""

from jaxopt_lite.unconstrained.minimize import minimize
from jaxopt_lite.unconstrained.results import MinimizeResult

__all__ = ["MinimizeResult", "minimize"]
