"""What `milp` returns."""

from dataclasses import dataclass

import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.interface.result import Multipliers, Result
from jaxopt_lite.interface.status import Status

_ADVICE = {
    Status.MAX_ITERATIONS: "The node limit was reached: raise `maxiter`, or accept a wider gap "
    "by `tol`.",
    Status.STALLED: "The gap could not be closed: use `BranchAndBound` with a larger `capacity`, "
    "bound the integer variables, or solve in float64.",
}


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

    @property
    def message(self) -> str:
        """The status in words; for a batch, a count of each status."""
        message = super().message
        status = Status(int(self.status)) if np.ndim(self.status) == 0 else None
        return f"{status.name}: {_ADVICE[status]}" if status in _ADVICE else message
