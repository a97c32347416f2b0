"""Nonlinear conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.inputs import require_choice
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.smooth.descent import Descent, Line, gradient_unit, steepest
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.steps.linesearch.rule import LineSearch
from jaxopt_lite.steps.linesearch.strong_wolfe import StrongWolfe

# Each gives beta from the gradient, its change and the last direction, where the last gradient
# has length 1.
_FORMULAS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "fletcher-reeves": lambda g, y, d: g @ g,
    "polak-ribiere": lambda g, y, d: g @ y,
    "polak-ribiere+": lambda g, y, d: jnp.maximum(g @ y, 0),
    "hestenes-stiefel": lambda g, y, d: safe_divide(g @ y, d @ y),
}


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class CG(Descent):
    """The gradient plus a multiple `beta` of the last direction: `"cg"`.

    On a quadratic, with exact searches, the directions are conjugate and `n` of them suffice. Pick
    it where even the memory of `"l-bfgs"` is too much. A direction that is no descent restarts it.

    Attributes:
        line_search: The rule for the step's length. The method needs a fairly exact one.
        formula: For `beta`: `"fletcher-reeves"`, `"polak-ribiere"`, `"polak-ribiere+"`, which is
            clipped at 0, or `"hestenes-stiefel"`.
        restart: The number of iterations after which to start again from the gradient, if any.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> bowl = lambda x: (x[0] - 2) ** 2 + 10 * (x[1] + 1) ** 2
        >>> method = jl.CG(formula="fletcher-reeves", restart=2)
        >>> print(jl.minimize(bowl, jnp.zeros(2), method=method).x.round(2))
        [ 2. -1.]

    References:
        J. C. Gilbert and J. Nocedal, Global convergence properties of conjugate gradient methods
        for optimization, SIAM Journal on Optimization 2, 1992.
    """

    name: ClassVar[str] = "cg"

    line_search: LineSearch = StrongWolfe(curvature=0.1)  # noqa: RUF009  (it is frozen)
    formula: str = "polak-ribiere+"
    restart: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("formula", self.formula, _FORMULAS)
        if self.restart is not None:
            require_count("restart", self.restart)

    def direction(self, iterate: Iterate, model: None, last: Line) -> Array:
        """Return the next conjugate direction."""
        scale = iterate.scale
        vectors = scale * iterate.gradient, scale * iterate.y, last.direction / scale
        previous = stable_norm(vectors[0] - vectors[1])
        beta = _FORMULAS[self.formula](*(safe_divide(vector, previous) for vector in vectors))
        restarts = iterate.move.restart | (
            self.restart is not None and iterate.nit % self.restart == 0
        )
        return steepest(iterate) + jnp.where(restarts, 0, beta) * last.direction

    def unit(self, iterate: Iterate, direction: Array, rate: Array) -> Array:
        """Guess the length from the last step's curvature."""
        return gradient_unit(iterate, direction, rate)
