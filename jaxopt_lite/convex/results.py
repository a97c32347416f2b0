"""What a linear, quadratic or semidefinite program returns."""

from dataclasses import dataclass

from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.interface.result import Multipliers, Result


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ConvexResult(Result):
    """A `Result` with multipliers.

    Attributes:
        violation: The most by which `x` breaks a constraint, in that constraint's units.
        multipliers: `eq` for `A_eq`, `leq` for `A_ub`, `lower` and `upper`. If the status is
            `INFEASIBLE` they are the proof: with them the constraints add up to `0 < 0`.
        basis: From `"simplex"`, the basic columns in rising order: `j < n` is a variable, and
            `n + i` the slack of row `i`, the rows of `A_eq` counted first. Otherwise `None`.
    """

    violation: Array
    multipliers: Multipliers
    basis: Array | None = None
