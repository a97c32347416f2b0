"""The Gauss-Newton method."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.fitting.iterate import Iterate
from jaxopt_lite.fitting.method import FittingMethod
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.steps.trust_region import ACCEPTABLE


class Search(NamedTuple):
    """The step length on trial, and the reduction that it should give."""

    length: Array
    predicted: Array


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

    def first_control(self, dtype: Any) -> Search:
        """Try the full step first."""
        return Search(jnp.ones((), dtype), jnp.zeros((), dtype))

    @property
    def is_monotone(self) -> bool:
        """Full steps may go uphill."""
        return self.line_search

    def accept(self, problem: LeastSquares, control: Search, trial: Trial) -> tuple[Array, Search]:
        """Halve the step after a failure."""
        accepted = trial.change.ratio > ACCEPTABLE if self.line_search else trial.finite
        return accepted, control._replace(length=jnp.where(accepted, 1, control.length / 2))

    def compute_step(self, iterate: Iterate, model: None, control: Search) -> Step:
        """Solve `J'J s = -J'r`, and take the step length of the search."""
        s = iterate.solve(jnp.zeros_like(iterate.scaling), control.length)
        x, predicted = iterate.arrive(s)
        return Step(x, control._replace(predicted=predicted), stuck=jnp.asarray(False))
