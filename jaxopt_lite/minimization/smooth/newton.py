"""Newton's method with a line search."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.inputs import require_choice
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.linalg.cholesky import factor_definite, regularized
from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt
from jaxopt_lite.minimization.oracle import evaluate
from jaxopt_lite.minimization.problem import Smooth
from jaxopt_lite.minimization.smooth.descent import Descent, Line
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.steps.linesearch.armijo import Armijo
from jaxopt_lite.steps.linesearch.rule import LineSearch
from jaxopt_lite.tracing.control import bounded_loop, when
from jaxopt_lite.tracing.manual_axes import varying

# Shifts are relative to the diagonal: the first, the factor between two, and their number.
_FIRST_SHIFT, _SHIFT_GROWTH, _MAX_SHIFTS = 1e-6, 4.0, 40


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class Newton(Descent):
    """Newton's direction `-H^-1 g` from the dense Hessian, with a line search: `"newton"`.

    It converges quadratically and does not depend on the choice of coordinates. Pick it for convex
    problems of up to 2,000 variables. `Newton(line_search=FixedStep(), safeguard=None)` is the
    pure method, which may diverge or end at a maximum; `FixedStep(0.5)` damps it.

    Attributes:
        line_search: The rule for the step's length.
        safeguard: What to do about a Hessian that is not positive definite. `"shift"` raises its
            diagonal until it is. `"gradient"` takes the gradient if the step is no descent. `None`
            does nothing, and so needs a `FixedStep`.
        refresh: The number of iterations between two Hessians. `None` keeps the first: the chord
            method.

    Examples:
        >>> import jaxopt_lite as jl
        >>> pure = jl.Newton(line_search=jl.FixedStep(), safeguard=None)
        >>> wells = lambda x: x**4 - 2 * x**2
        >>> for method in (pure, "newton"):
        ...     print(f"{abs(jl.minimize(wells, 0.4, method=method).x):.3f}")
        0.000
        1.000

    References:
        J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, 2006, section 3.4.
    """

    name: ClassVar[str] = "newton"
    max_variables: ClassVar[int | None] = 2000

    line_search: LineSearch = Armijo()  # noqa: RUF009  (it is frozen)
    safeguard: Literal["shift", "gradient"] | None = "shift"
    refresh: int | None = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.refresh is not None:
            require_count("refresh", self.refresh)
        if self.safeguard is not None:
            require_choice("safeguard", self.safeguard, ("shift", "gradient"))
        elif self.line_search.is_adaptive:
            raise ValueError(
                "With `safeguard=None` a direction may point uphill, where no search can follow: "
                "pass `line_search=FixedStep()` too, or `safeguard='gradient'`."
            )

    @property
    def seeks_minimum(self) -> bool:
        """Only with a safeguard."""
        return self.safeguard is not None

    def insists_on_descent(self) -> bool:
        """Go uphill only without a safeguard."""
        return self.safeguard is not None

    def first_model(self, problem: Smooth) -> Array:
        """Return a blank inverse of the Hessian."""
        return jnp.zeros((problem.request.size,) * 2, problem.dtype)

    def update_model(self, iterate: Iterate, model: Array) -> Array:
        """Invert the Hessian, if a new one is due."""
        due = iterate.move.restart
        if self.refresh is not None:
            due |= iterate.move.moved & (iterate.nit % self.refresh == 0)
        return when(due, lambda: self._inverse(iterate), model)

    def direction(self, iterate: Iterate, model: Array, last: Line) -> Array:
        """Return Newton's step."""
        return -model @ iterate.gradient

    def _inverse(self, iterate: Iterate) -> Array:
        hessian = evaluate(iterate.problem.request, iterate.point.x, with_hessian=True).hessian
        assert hessian is not None
        diagonal = jnp.abs(jnp.diagonal(hessian))
        # Without curvature, a shift of 1 lets a variable move by its own size.
        weights = jnp.maximum(diagonal, jnp.abs(iterate.gradient) / iterate.size)
        scale = safe_divide(1, safe_sqrt(weights), iterate.size)
        scaled = regularized(scale[:, None] * hessian * scale[None, :], iterate.gradient)
        if self.safeguard == "shift":
            inverse = _shifted_inverse(scaled, iterate.problem.is_unrolled)
        else:
            inverse = jnp.linalg.inv(scaled)
        return scale[:, None] * inverse * scale[None, :]


def _shifted_inverse(matrix: Array, reversible: bool) -> Array:
    """Invert `matrix + shift I`, with twice the first shift that makes it positive definite."""
    identity = varying(jnp.eye(len(matrix), dtype=matrix.dtype))

    def raise_shift(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = state[0]
        holds = factor_definite(matrix + shift * identity).holds
        return jnp.where(holds, shift, jnp.maximum(_SHIFT_GROWTH * shift, _FIRST_SHIFT)), holds

    first = (jnp.maximum(-jnp.min(jnp.diagonal(matrix)), 0), jnp.asarray(False))
    shift = bounded_loop(lambda state: ~state[1], raise_shift, first, _MAX_SHIFTS, reversible)[0]
    return jax.vmap(factor_definite(matrix + 2 * shift * identity).solve)(identity)
