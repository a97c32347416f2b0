"""Powell's dogleg method."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.fitting.iterate import Iterate
from jaxopt_lite.fitting.method import FittingMethod
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.linalg.norms import norm, safe_divide
from jaxopt_lite.steps.trust_region import ACCEPTABLE, dogleg, least_squares_cauchy, next_radius


class Region(NamedTuple):
    """The radius, 0 until it is set, and the length and predicted reduction of the trial step."""

    radius: Array
    length: Array
    predicted: Array


@register("least_squares", "curve_fit")
@dataclass(frozen=True)
class Dogleg(FittingMethod):
    """Gauss-Newton in a trust region: `"dogleg"`.

    The step follows the gradient to the model's least value along it, then heads for the
    Gauss-Newton point, and stops at the edge of the region. It takes undamped steps sooner than
    `"lm"`, which suits well-conditioned problems; it is the weaker one near a singular Jacobian.

    Attributes:
        radius: The first radius, in units in which 1 is a step that could cancel the residuals.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> valley = lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> print(jl.least_squares(valley, [-1.2, 1.0], method="dogleg").x.round(3))
        [1. 1.]

    References:
        M. J. D. Powell, A hybrid method for nonlinear equations, 1970.
    """

    name: ClassVar[str] = "dogleg"

    radius: float = 1.0

    def __post_init__(self) -> None:
        require_between("radius", self.radius, 0, float("inf"))

    def first_control(self, dtype: Any) -> Region:
        """Leave the radius open until the residuals are known."""
        return Region(*[jnp.zeros((), dtype)] * 3)

    def accept(self, problem: LeastSquares, control: Region, trial: Trial) -> tuple[Array, Region]:
        """Keep a step that gains, and adapt the radius."""
        ratio = trial.change.ratio
        radius = next_radius(control.radius, control.length, ratio)
        return ratio > ACCEPTABLE, control._replace(radius=radius)

    def compute_step(self, iterate: Iterate, model: None, control: Region) -> Step:
        """Walk the dogleg path in the variables `D s`, where the region is a ball."""
        problem, point, D = iterate.problem, iterate.point, iterate.metric
        radius = jnp.where(control.radius == 0, self.radius * point.norm, control.radius)
        reach = safe_divide(radius, point.norm)
        gradient = (point.cosines if iterate.free is None else point.cosines * iterate.free) / D
        cauchy = least_squares_cauchy(lambda v: point.image(problem, v / D), gradient, reach)
        s = dogleg(cauchy, D * iterate.solve(jnp.zeros_like(D)), reach)
        x, predicted = iterate.arrive(s / D)
        return Step(x, Region(radius, norm(s) * point.norm, predicted), stuck=jnp.asarray(False))
