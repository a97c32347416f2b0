"""What `milp` returns."""

from dataclasses import dataclass

from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.core.result import Multipliers, Result


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MILPResult(Result):
    """A `Result` with a bound on the optimum. Without a feasible point, `x` is a rounded one.

    Attributes:
        mip_dual_bound: No feasible point has a lower objective. It is `inf` if there is none.
        mip_gap: `(fun - mip_dual_bound) / abs(fun)`, which is also the `optimality`. It is
            `inf` while no feasible point is known.
        violation: The most by which `x` breaks a constraint, in that constraint's units.
        multipliers: Those of the linear program with the integer variables held at `x`.
    """

    mip_dual_bound: Array
    mip_gap: Array
    violation: Array
    multipliers: Multipliers
