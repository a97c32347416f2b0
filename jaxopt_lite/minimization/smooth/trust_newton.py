"""Newton's method in a trust region, with the dense Hessian."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.minimization.smooth.trust_region import Quadratic, TrustRegion, dense_model
from jaxopt_lite.steps.trust_region import cauchy_step, dogleg_step, exact_step


@dataclass(frozen=True, kw_only=True)
class TrustNewton(TrustRegion):
    """A trust-region method whose model has the objective's own Hessian."""

    holds_hessian: ClassVar[bool] = True
    max_restarts: ClassVar[int] = 0  # there is nothing to forget
    max_variables: ClassVar[int | None] = 2000

    scaled: bool = True

    @abstractmethod
    def subproblem(self, problem: Smooth, hessian: Array, gradient: Array, radius: Array) -> Array:
        """Return a step that reduces the model, within the radius."""

    def quadratic(self, iterate: Iterate, model: None) -> Quadratic:
        """Return Taylor's model."""
        assert iterate.point.hessian is not None
        scale = iterate.size if self.scaled else jnp.ones_like(iterate.size)
        return dense_model(iterate.point.hessian, scale, partial(self.subproblem, iterate.problem))


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class TrustExact(TrustNewton):
    """Newton's method with the trust-region subproblem solved exactly: `"trust-exact"`.

    Each step is the global minimum of the quadratic model within the radius, found by a few
    Cholesky factorizations. It leaves saddle points, does not mind bad scaling, and converges
    quadratically. It is the default up to 100 variables, and takes bounds and up to 2,000.

    Attributes:
        radius: The first radius.
        scaled: Whether steps are measured relative to the largest size that each variable has
            had, so that units do not matter. A variable that starts at 0 has size 1.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> saddle_at_0 = lambda x: (x[0] ** 2 - 4) ** 2 + x[1] ** 2
        >>> result = jl.minimize(saddle_at_0, jnp.zeros(2), method=jl.TrustExact(radius=0.5))
        >>> print(abs(result.x).round(3))
        [2. 0.]

    References:
        J. J. Moré and D. C. Sorensen, Computing a trust region step, SIAM Journal on Scientific
        and Statistical Computing 4, 1983.
    """

    name: ClassVar[str] = "trust-exact"

    max_iterations: ClassVar[int] = 3000  # a long curved valley

    def subproblem(self, problem: Smooth, hessian: Array, gradient: Array, radius: Array) -> Array:
        """Solve it exactly."""
        return exact_step(hessian, gradient, radius, problem.is_unrolled)

    def patience(self, nit: Array) -> int:
        """Expect progress of every step."""
        return 3

    def default_tol(self, dtype: Any) -> float:
        """Ask for more than half the digits, which costs at most one more step."""
        return float(jnp.finfo(dtype).eps) ** (2 / 3)


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class TrustDogleg(TrustNewton):
    """Newton's method with Powell's dogleg step: `"trust-dogleg"`.

    The step follows the gradient to the Cauchy point, and from there heads for Newton's point. It
    needs one factorization. Pick it for convex objectives: where the Hessian is not positive
    definite, it falls back on the Cauchy point. It takes bounds.

    Attributes:
        radius: The first radius.
        scaled: As in `TrustExact`.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> result = jl.minimize(lambda x: jnp.cosh(x - 3), 0.0, method="trust-dogleg")
        >>> print(f"{result.x:.2f}")
        3.00

    References:
        M. J. D. Powell, A new algorithm for unconstrained optimization, in Nonlinear
        Programming, Academic Press, 1970.
    """

    name: ClassVar[str] = "trust-dogleg"

    def subproblem(self, problem: Smooth, hessian: Array, gradient: Array, radius: Array) -> Array:
        """Follow the dogleg."""
        return dogleg_step(hessian, gradient, radius)


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class TrustCauchy(TrustNewton):
    """Steepest descent to the model's least point within the radius: `"trust-cauchy"`.

    This is the least that a trust-region step must gain, and it converges only linearly. Pick it
    as a baseline. It takes bounds.

    Attributes:
        radius: The first radius.
        scaled: As in `TrustExact`, but off, which makes the direction the plain gradient.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> result = jl.minimize(lambda x: jnp.cosh(x - 3), 0.0, method="trust-cauchy")
        >>> print(f"{result.x:.2f}")
        3.00

    References:
        A. R. Conn, N. I. M. Gould and Ph. L. Toint, Trust-Region Methods, 2000, section 6.3.
    """

    name: ClassVar[str] = "trust-cauchy"

    scaled: bool = False

    def subproblem(self, problem: Smooth, hessian: Array, gradient: Array, radius: Array) -> Array:
        """Go to the Cauchy point."""
        return cauchy_step(hessian, gradient, radius)
