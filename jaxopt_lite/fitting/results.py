"""What a fit returns."""

from dataclasses import dataclass
from typing import Any, ClassVar

from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.interface.result import Result


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LeastSquaresResult(Result):
    """A `Result` whose `fun` is the residuals.

    Attributes:
        cost: Half the sum of the squared residuals, or of their losses.
    """

    cost: Array


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FitResult(LeastSquaresResult):
    """A `LeastSquaresResult` whose `fun` is `(model - ydata) / sigma`, and 0 at omitted points.

    Attributes:
        cov: The covariance of the parameters, in the order of `jax.tree.leaves(x)`: for a dict,
            by sorted key. It is `None` for a problem too large for a dense Jacobian.
        stderr: The standard errors, shaped like `p0`: 0 for a fixed parameter, and infinite for
            one that the data cannot identify.
    """

    _tabulated: ClassVar[tuple[str, ...]] = ("x", "stderr")

    cov: Array | None
    stderr: Any
