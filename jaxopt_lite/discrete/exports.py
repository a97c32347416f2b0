"""Names for the top level."""

from jaxopt_lite.discrete.branch_and_bound import BranchAndBound
from jaxopt_lite.discrete.mixed_integer import milp
from jaxopt_lite.discrete.results import MILPResult
from jaxopt_lite.discrete.rounding import RelaxAndRound

__all__ = ["BranchAndBound", "MILPResult", "RelaxAndRound", "milp"]
