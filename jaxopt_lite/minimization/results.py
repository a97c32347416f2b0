"""What `minimize` returns."""

from dataclasses import dataclass
from typing import Any

from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.interface.result import Multipliers, Result


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MinimizeResult(Result):
    """A `Result` whose `fun` is the objective.

    Attributes:
        aux: With `has_aux=True`, the second thing that `fun` returns at `x`.
        violation: The largest violation of a constraint or bound; `None` if there are none.
        multipliers: The multipliers of the constraints and bounds; `None` if there are none.
    """

    aux: Any = None
    violation: Array | None = None
    multipliers: Multipliers | None = None
