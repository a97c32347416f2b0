"""Brent's method for a minimum."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.scalar.bracket import Bracket
from jaxopt_lite.scalar.problem import Sample
from jaxopt_lite.scalar.search import LocalMethod


@register("minimize_scalar")
@dataclass(frozen=True)
class Brent(LocalMethod):
    """Parabolas through the three best points, guarded by golden section: `"brent"`.

    It converges with order 1.32 and needs no derivative. This is the default. Like any method
    that compares values it finds about half the digits of `x`; "cubic" finds more.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> print(f"{jl.minimize_scalar(jnp.cos, lower=0.0, upper=6.0, method=jl.Brent()).x:.2f}")
        3.14

    References:
        R. P. Brent, Algorithms for Minimization without Derivatives, 1973, chapter 5.
    """

    name: ClassVar[str] = "brent"

    def interpolate(self, bracket: Bracket, others: tuple[Sample, Sample]) -> tuple[Array, Array]:
        """Return the step to the parabola's vertex."""
        a, b = (other.x - bracket.best.x for other in others)
        rise_a, rise_b = (other.value - bracket.best.value for other in others)
        slope_a, slope_b = safe_divide(rise_a, a), safe_divide(rise_b, b)
        convex = (
            (a != 0) & (b != 0) & (a != b) & ((slope_b > slope_a) == (b > a)) & (slope_a != slope_b)
        )
        return (a - (b - a) * safe_divide(slope_a, slope_b - slope_a)) / 2, convex
