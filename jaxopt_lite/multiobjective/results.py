"""What the solves with several objectives return."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.minimization.results import MinimizeResult


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MultiobjectiveResult(MinimizeResult):
    """A `MinimizeResult` whose `fun` is the vector of objectives.

    Attributes:
        scalarized: The one number that was minimised.
        tradeoffs: The weights of a weighted sum that is stationary at `x` too. They are the
            normal of the front there.
    """

    _tabulated: ClassVar[tuple[str, ...]] = ("x", "fun")

    scalarized: Array
    tradeoffs: Array


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ParetoFront(MultiobjectiveResult):
    """A batch of results, a point of the front to a row.

    Attributes:
        efficient: Which rows are a `success`, and dominated by no other that is.
    """

    efficient: Array
