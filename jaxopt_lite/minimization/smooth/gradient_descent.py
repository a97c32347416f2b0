"""Steepest descent."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.minimization.smooth.descent import Descent, Line, gradient_unit, steepest
from jaxopt_lite.minimization.smooth.iterate import Iterate
from jaxopt_lite.steps.linesearch.armijo import Armijo
from jaxopt_lite.steps.linesearch.rule import LineSearch


@register("minimize")
@dataclass(frozen=True, kw_only=True)
class GradientDescent(Descent):
    """Steps against the gradient, projected into the box: `"gradient-descent"`.

    A search starts from the length that suits the last step's curvature. Convergence is linear,
    and slower the worse the conditioning: pick it as a baseline, or to unroll.

    Attributes:
        line_search: The rule for the step's length.
        momentum: The fraction of the last direction to add. With a `FixedStep` this is Polyak's
            heavy ball, `x - length g + momentum (x - previous x)`.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> bowl = lambda x: (x[0] - 2) ** 2 + 10 * (x[1] + 1) ** 2
        >>> method = jl.GradientDescent(line_search=jl.FixedStep(0.05), momentum=0.3)
        >>> print(jl.minimize(bowl, jnp.ones(2), lower=0.0, method=method).x.round(2))
        [2. 0.]

    References:
        B. T. Polyak, Some methods of speeding up the convergence of iteration methods, USSR
        Computational Mathematics and Mathematical Physics 4, 1964.
    """

    name: ClassVar[str] = "gradient-descent"
    takes_bounds: ClassVar[bool] = True

    line_search: LineSearch = Armijo()  # noqa: RUF009  (it is frozen)
    momentum: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.momentum != 0:
            require_between("momentum", self.momentum, 0, 1)

    def direction(self, iterate: Iterate, model: None, last: Line) -> Array:
        """Return the negative gradient, with momentum."""
        if self.momentum == 0:
            return steepest(iterate)
        carried = jnp.where(iterate.free & ~iterate.move.restart, last.direction, 0)
        return steepest(iterate) + float(self.momentum) * carried

    def unit(self, iterate: Iterate, direction: Array, rate: Array) -> Array:
        """Guess the length from the last step's curvature."""
        return gradient_unit(iterate, direction, rate)
