"""Powell's dogleg method."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.fitting.gain import GOOD_GAIN, POOR_GAIN
from jaxopt_lite.fitting.iteration import FittingMethod
from jaxopt_lite.fitting.position import Position
from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.linalg.norms import norm, safe_divide, safe_sqrt


class Region(NamedTuple):
    """The trust region's radius, 0 until it is set, and the length of the last step."""

    radius: Array
    last_step: Array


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
    steps_per_iteration: ClassVar[int] = 8

    radius: float = 1.0

    def __post_init__(self) -> None:
        require_between("radius", self.radius, 0, float("inf"))

    def first_control(self, dtype: Any) -> Region:
        """Leave the radius open until the residuals are known."""
        return Region(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def adapt(self, control: Region, gain: Array) -> Region:
        """Shrink the region after a poor step, and widen it after a good one."""
        radius, last = control
        radius = jnp.where(gain > GOOD_GAIN, jnp.maximum(radius, 3 * last), radius)
        return Region(jnp.where(gain < POOR_GAIN, last / 4, radius), last)

    def propose(self, position: Position, control: Region) -> tuple[Array, Region]:
        """Walk the dogleg path, in coordinates where the region is a ball."""
        problem, model, free = position.problem, position.model, position.free
        metric = position.metric
        radius = jnp.where(control.radius == 0, self.radius * model.length, control.radius)
        reach = safe_divide(radius, model.length)

        gradient = (model.cosines if free is None else jnp.where(free, model.cosines, 0)) / metric
        curvature = jnp.sum(model.image(problem, gradient / metric) ** 2)
        to_minimum = safe_divide(jnp.sum(gradient**2), curvature, jnp.inf)
        cauchy = -jnp.minimum(to_minimum, safe_divide(reach, norm(gradient))) * gradient
        newton = metric * position.solve(jnp.zeros_like(metric))

        leg = newton - cauchy
        heading = safe_divide(leg, norm(leg))
        along = jnp.sum(cauchy * heading)
        to_edge = safe_sqrt(along**2 + reach**2 - jnp.sum(cauchy**2)) - along
        to_edge = jnp.where(to_minimum * norm(gradient) >= reach, 0, to_edge)
        step = cauchy + jnp.minimum(to_edge, norm(leg)) * heading
        return step / metric, Region(radius, norm(step) * model.length)
