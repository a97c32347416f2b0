"""Pictures of solves. They need matplotlib, which the `plot` extra installs.

Each function draws on the Axes `ax`, or on a new figure, and returns that Axes.
"""

from jaxopt_lite.plot.fits import fit
from jaxopt_lite.plot.fronts import pareto, radar
from jaxopt_lite.plot.maps import parameter_map
from jaxopt_lite.plot.profiles import profile
from jaxopt_lite.plot.runs import convergence, path

__all__ = ["convergence", "fit", "parameter_map", "pareto", "path", "profile", "radar"]
