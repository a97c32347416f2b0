"""The Gauss-Newton method."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.fitting.iteration import FittingMethod
from jaxopt_lite.fitting.position import Position


@register("least_squares", "curve_fit")
@dataclass(frozen=True)
class GaussNewton(FittingMethod):
    """Steps that solve the linearised problem, halved until the cost falls: `"gauss-newton"`.

    Pick it for a well-conditioned problem with a good start, or a linear one, which it solves in
    one step. Where the Jacobian is nearly singular it stalls, and `"lm"` does not.

    Attributes:
        line_search: `False` takes every full step that leads to a finite point.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> line = lambda x, slope, offset: slope * x + offset
        >>> fit = jl.curve_fit(line, [0, 1, 2], [1, 3, 5], [0, 0], method="gauss-newton")
        >>> print(fit.x.round(3))
        [2. 1.]

    References:
        J. Nocedal and S. J. Wright, Numerical Optimization, 2nd edition, section 10.3.
    """

    name: ClassVar[str] = "gauss-newton"
    steps_per_iteration: ClassVar[int] = 32

    line_search: bool = True

    def first_control(self, dtype: Any) -> Array:
        """Try the full step first."""
        return jnp.ones((), dtype)

    @property
    def is_monotone(self) -> bool:
        """Full steps may go uphill."""
        return self.line_search

    def adapt(self, control: Array, gain: Array) -> Array:
        """Halve the step after a failure."""
        return jnp.where(self.accepts(gain), 1, control / 2)

    def propose(self, position: Position, control: Array) -> tuple[Array, Array]:
        """Scale the Gauss-Newton step."""
        return position.solve(jnp.zeros_like(position.scale), share=control), control
