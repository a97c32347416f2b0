"""Batched, differentiable optimization in JAX."""

from jaxopt_lite import derivatives, diagnostics
from jaxopt_lite.constrained import *  # noqa: F403
from jaxopt_lite.convex import *  # noqa: F403
from jaxopt_lite.core.result import History, Multipliers, Result
from jaxopt_lite.core.status import Status
from jaxopt_lite.fitting import (
    Dogleg,
    FitResult,
    GaussNewton,
    LeastSquaresResult,
    LevenbergMarquardt,
    RansacResult,
    curve_fit,
    least_squares,
    ransac,
)
from jaxopt_lite.linesearch import *  # noqa: F403
from jaxopt_lite.roots import *  # noqa: F403
from jaxopt_lite.scalar import *  # noqa: F403
from jaxopt_lite.unconstrained import *  # noqa: F403

__all__ = [
    "Dogleg",
    "FitResult",
    "GaussNewton",
    "History",
    "LeastSquaresResult",
    "LevenbergMarquardt",
    "Multipliers",
    "RansacResult",
    "Result",
    "Status",
    "curve_fit",
    "derivatives",
    "diagnostics",
    "least_squares",
    "ransac",
]
