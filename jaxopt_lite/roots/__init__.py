"""Nonlinear equations and complementarity problems."""

from jaxopt_lite.roots.brent import BrentRoot
from jaxopt_lite.roots.broyden import Broyden
from jaxopt_lite.roots.newton import NewtonRoot
from jaxopt_lite.roots.newton_krylov import NewtonKrylov
from jaxopt_lite.roots.root import root
from jaxopt_lite.roots.semismooth import SemismoothNewton

__all__ = ["BrentRoot", "Broyden", "NewtonKrylov", "NewtonRoot", "SemismoothNewton", "root"]
