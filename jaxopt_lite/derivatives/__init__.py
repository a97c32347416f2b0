"""Derivatives of a user's function: automatic, sparse, and by differences."""

from jaxopt_lite.derivatives.automatic import gradient, hessian, hvp, jacobian
from jaxopt_lite.derivatives.callback import black_box
from jaxopt_lite.derivatives.checking import Check, check, differences
from jaxopt_lite.derivatives.sparse import SparseMatrix, sparse_hessian, sparse_jacobian

__all__ = [
    "Check",
    "SparseMatrix",
    "black_box",
    "check",
    "differences",
    "gradient",
    "hessian",
    "hvp",
    "jacobian",
    "sparse_hessian",
    "sparse_jacobian",
]
