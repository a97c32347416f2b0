"""The methods that look for a zero of the slope."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.registry import register
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt
from jaxopt_lite.scalar.bracket import Bracket
from jaxopt_lite.scalar.golden import ONLY_COMPARES
from jaxopt_lite.scalar.problem import Sample
from jaxopt_lite.scalar.search import LocalMethod
from jaxopt_lite.tracing.control import select


@register("minimize_scalar")
@dataclass(frozen=True)
class Bisection(LocalMethod):
    """Halve the bracket, and keep the half into which the slope points: `"bisection"`.

    It gains one bit for each derivative, whatever the function. Pick it for a kink or a flat
    minimum that has to be placed exactly.

    Examples:
        >>> import jaxopt_lite as jl
        >>> print(f"{jl.minimize_scalar(lambda x: 1 + (x - 2) ** 4, method='bisection').x:.4f}")
        2.0000

    References:
        M. S. Bazaraa, H. D. Sherali and C. M. Shetty, Nonlinear Programming, 2006, section 8.2.
    """

    name: ClassVar[str] = "bisection"
    order: ClassVar[int] = 1
    exempt: ClassVar[Mapping[str, str]] = ONLY_COMPARES


@register("minimize_scalar")
@dataclass(frozen=True)
class ScalarNewton(LocalMethod):
    """Step by `-f'/f''` where the curvature is positive, guarded by bisection: `"newton"`.

    Convergence is quadratic. Pick it for a smooth function and a good start.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> print(f"{jl.minimize_scalar(lambda x: x - jnp.log(x), x0=9.0, method='newton').x:.4f}")
        1.0000

    References:
        D. G. Luenberger and Y. Ye, Linear and Nonlinear Programming, 2008, section 8.2.
    """

    name: ClassVar[str] = "newton"
    order: ClassVar[int] = 2

    def interpolate(self, bracket: Bracket, others: tuple[Sample, Sample]) -> tuple[Array, Array]:
        """Return Newton's step."""
        best = bracket.best
        return -safe_divide(best.slope, best.curvature), best.curvature > 0


@register("minimize_scalar")
@dataclass(frozen=True)
class Secant(LocalMethod):
    """Newton's method with the curvature from the last two slopes: `"secant"`.

    It converges with order 1.62 and needs no second derivative. Pick it where values round
    badly but slopes do not.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> print(f"{jl.minimize_scalar(lambda x: jnp.exp(x) - 2 * x, method='secant').x:.4f}")
        0.6931

    References:
        D. G. Luenberger and Y. Ye, Linear and Nonlinear Programming, 2008, section 8.2.
    """

    name: ClassVar[str] = "secant"
    order: ClassVar[int] = 1

    def interpolate(self, bracket: Bracket, others: tuple[Sample, Sample]) -> tuple[Array, Array]:
        """Return the step to where the line through two slopes crosses zero."""
        return _secant(bracket.best, others[0])


@register("minimize_scalar")
@dataclass(frozen=True)
class Cubic(LocalMethod):
    """Step to the minimum of the cubic through two values and their slopes: `"cubic"`.

    Convergence is quadratic without second derivatives. Pick it for a smooth function whose
    minimiser you need to most of its digits.

    Examples:
        >>> import jaxopt_lite as jl
        >>> print(f"{jl.minimize_scalar(lambda x: x**3 - 6 * x, lower=0.0, method='cubic').x:.4f}")
        1.4142

    References:
        W. C. Davidon, Variable metric method for minimization, SIAM J. Optim. 1, 1991.
    """

    name: ClassVar[str] = "cubic"
    order: ClassVar[int] = 1

    def interpolate(self, bracket: Bracket, others: tuple[Sample, Sample]) -> tuple[Array, Array]:
        """Return the step to the cubic's minimum, or the secant's once the values are level."""
        best, other = bracket.best, others[0]
        span, rise = other.x - best.x, other.value - best.value
        # Over `x = best.x + t * span` the cubic is `a t + b t**2 + c t**3`, in units of `size`.
        size = lax.stop_gradient(jnp.abs(span) * (jnp.abs(best.slope) + jnp.abs(other.slope)))
        a, end, mean = (safe_divide(v, size) for v in (span * best.slope, span * other.slope, rise))
        b, c = 3 * mean - 2 * a - end, a + end - 2 * mean
        divisor = b + safe_sqrt(b * b - 3 * a * c)
        cubic = -span * safe_divide(a, divisor), (b * b >= 3 * a * c) & (divisor > 0)
        level = size <= jnp.finfo(span.dtype).eps ** 0.75 * jnp.abs(best.value)
        return select(level, _secant(best, other), cubic)


def _secant(best: Sample, other: Sample) -> tuple[Array, Array]:
    span, change = other.x - best.x, other.slope - best.slope
    return -span * safe_divide(best.slope, change), jnp.sign(span) * jnp.sign(change) > 0
