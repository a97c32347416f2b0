"""Newton's method for equations."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.core.step import Trial
from jaxopt_lite.roots.dense import DenseMethod, Region
from jaxopt_lite.roots.problem import Equations


@register("root")
@dataclass(frozen=True)
class NewtonRoot(DenseMethod):
    """Solve `J step = -F`, within a trust region on the residual norm: `"newton"`.

    The full step is tried first. Where it fails, or `J` is singular, the step follows Powell's
    dogleg toward steepest descent. Each equation is weighed by the size of its terms, so the
    iterates do not depend on units. This is the default, for up to 2,000 variables.

    Attributes:
        full_steps: Take every finite Newton step, as the textbook does. It may diverge.
        chord: Keep the Jacobian of the start, and converge linearly. Without `full_steps`, it
            is renewed when a step gains too little.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> print(f"{jl.root(lambda x: jnp.arctan(x - 1), 10.0, method=jl.NewtonRoot()).x:.4f}")
        1.0000

    References:
        M. J. D. Powell, A hybrid method for nonlinear equations, 1970.
        C. T. Kelley, Solving Nonlinear Equations with Newton's Method, SIAM, 2003.
    """

    name: ClassVar[str] = "newton"

    full_steps: bool = False
    chord: bool = False

    @property
    def differentiates_trials(self) -> bool:
        """Whether every trial point is evaluated with its Jacobian."""
        return not self.chord

    @property
    def relaxes(self) -> bool:
        """The textbook's variants take no step but their own."""
        return not (self.full_steps or self.chord)

    def accept(self, problem: Equations, control: Region, trial: Trial) -> tuple[Array, Region]:
        """Under `full_steps`, limit a step only to retreat from a point that is not finite."""
        if not self.full_steps:
            return super().accept(problem, control, trial)
        radius = jnp.where(trial.finite, jnp.finfo(problem.dtype).max, control.length / 4)
        return trial.finite, control._replace(radius=radius)

    def distrusts(self, ratio: Array) -> Array:
        """Keep the textbook chord's Jacobian for good."""
        return jnp.array(False) if self.full_steps else super().distrusts(ratio)
