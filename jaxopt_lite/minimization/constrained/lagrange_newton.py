"""Newton's method on the KKT conditions of a problem with equalities."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.linalg.saddle_point import factorize
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.method import ConstrainedMethod
from jaxopt_lite.minimization.constrained.problem import Constrained, count
from jaxopt_lite.minimization.request import Request

_MIN_LENGTH = 1e-9

# A Hessian that is not definite says nothing about the step's length. The metric's does.
_SHIFT = 1.0


@register("minimize")
@dataclass(frozen=True)
class LagrangeNewton(ConstrainedMethod):
    """Full Newton steps on the KKT system, for equalities only: `"lagrange-newton"`.

    It starts from zero multipliers, and converges quadratically near a regular minimum. There is
    no line search: a step is halved only if it ends at NaN, and the Hessian is shifted only if the
    step would head for a saddle. Pick it for a good start, where it is the cheapest method.

    Examples:
        >>> import jaxopt_lite as jl
        >>> line = lambda x: x[0] - x[1] - 1
        >>> result = jl.minimize(lambda x: x @ x, [0.0, 0.0], eq=line, method="lagrange-newton")
        >>> print(f"{result.x[0]:.3f} {result.multipliers.eq:.3f}")
        0.500 -1.000

    References:
        R. Fletcher, Practical Methods of Optimization, 2nd edition, 1987, section 12.4.
    """

    name: ClassVar[str] = "lagrange-newton"
    takes_bounds: ClassVar[bool] = False

    def check(self, request: Request) -> None:
        """Refuse inequalities too."""
        if count(request.leq):
            raise ValueError(
                f"`method` {self.name!r} takes no `leq`, only equalities: use 'sqp' or "
                "'interior-point', or leave `method` out."
            )
        super().check(request)

    def first_control(self, iterate: Iterate) -> Array:
        """Return the first step length."""
        return jnp.ones_like(iterate.point.value)

    def accept(self, problem: Constrained, control: Array, trial: Trial) -> tuple[Array, Array]:
        """Accept any finite point, and halve a step to any other."""
        return trial.finite, jnp.where(trial.finite, 1, control / 2)

    def compute_step(self, iterate: Iterate, model: None, control: Array) -> Step:
        """Solve `[H J'; J 0] [dx; dy] = -[g + J'y; c]`."""
        point, live, metric, zero = iterate.point, iterate.live, iterate.scaling.metric, 0 * control
        softness = jnp.where(iterate.problem.equal, jnp.zeros_like(point.y), jnp.inf)
        system = factorize(point.hessian, point.jacobian, softness, metric, zero, zero + _SHIFT)
        dx, dy = system.solve(-iterate.live_slope(live.y), -live.constraints)
        return Step((live.x + control * dx, live.y + control * dy), control, control < _MIN_LENGTH)
