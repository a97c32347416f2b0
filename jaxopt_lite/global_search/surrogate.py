"""Cheap models of a costly function, fitted to samples of it.

Each function returns an immutable pytree that is called like the function itself. Both the fit
and the model can be jitted, vmapped and differentiated, and the model can be minimised.
"""

from jaxopt_lite.global_search.models.kriging import kriging
from jaxopt_lite.global_search.models.polynomial import polynomial
from jaxopt_lite.global_search.models.radial_basis import radial_basis

__all__ = ["kriging", "polynomial", "radial_basis"]
