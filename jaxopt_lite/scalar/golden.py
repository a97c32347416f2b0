"""Golden-section search."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from jaxopt_lite.core.registry import register
from jaxopt_lite.scalar.search import LocalMethod

ONLY_COMPARES = {"unroll": "Its points follow from comparisons, which have no derivative."}


@register("minimize_scalar")
@dataclass(frozen=True)
class Golden(LocalMethod):
    """Divide the longer side of the bracket in the golden ratio: `"golden"`.

    Each value shrinks the bracket to 0.618 of its width, however rough the function is. Pick it
    where parabolas mislead, as at a kink.

    Examples:
        >>> import jaxopt_lite as jl
        >>> print(f"{jl.minimize_scalar(lambda x: abs(x - 2), method='golden').x:.3f}")
        2.000

    References:
        J. Kiefer, Sequential minimax search for a maximum, Proc. Amer. Math. Soc. 4, 1953.
    """

    name: ClassVar[str] = "golden"
    exempt: ClassVar[Mapping[str, str]] = ONLY_COMPARES
