"""Minimization from values alone."""

from jaxopt_lite.minimization.derivative_free.coordinate import Coordinate
from jaxopt_lite.minimization.derivative_free.nelder_mead import NelderMead
from jaxopt_lite.minimization.derivative_free.newuoa.method import NEWUOA
from jaxopt_lite.minimization.derivative_free.powell import Powell

__all__ = ["NEWUOA", "Coordinate", "NelderMead", "Powell"]
