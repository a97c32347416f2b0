"""Newton's method on the KKT conditions of a problem with equalities."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.linalg.saddle_point import factorize
from jaxopt_lite.minimization.constrained.iteration import Attempt, ConstrainedMethod, Proposal
from jaxopt_lite.minimization.constrained.model import Model
from jaxopt_lite.minimization.constrained.position import Position
from jaxopt_lite.minimization.constrained.problem import count
from jaxopt_lite.minimization.request import Request

_MIN_LENGTH = 1e-9

# After so many steps without a violation below this share of the least so far, restore.
_MAX_FUTILE, _FUTILE = 10, 0.9

# A Hessian that is not definite says nothing about the step's length. The metric's does.
_SHIFT = 1.0


class Watch(NamedTuple):
    """The share of Newton's step on trial, the least infeasibility, and the steps since."""

    length: Array
    least: Array
    futile: Array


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

    def start(self, here: Position) -> Watch:
        """Begin with a full step."""
        one = jnp.ones_like(here.model.value)
        return Watch(one, one * jnp.inf, jnp.zeros((), jnp.int32))

    def accepts(self, here: Position, own: Watch, trial: Model, rise: Array) -> Array:
        """Accept any finite point."""
        return jnp.asarray(True)

    def propose(self, here: Position, own: Watch, last: Attempt) -> tuple[Watch, Proposal]:
        """Solve the linearised KKT conditions."""
        model, live, equal = here.model, here.live, here.problem.equal
        softness, zero = jnp.where(equal, jnp.zeros_like(model.y), jnp.inf), 0 * own.length
        system = factorize(
            model.hessian, model.jacobian, softness, here.scales.metric, zero, zero + _SHIFT
        )
        dx, dy = system.solve(-here.live_slope(live.y), -live.constraints)
        length = jnp.where(last.accepted, 1, own.length / 2)

        infeasibility = here.infeasibility(model.constraints)
        gained = (infeasibility < _FUTILE * own.least) | (last.errors.feasibility <= last.tol)
        futile = jnp.where(gained, 0, own.futile + last.accepted)
        watch = Watch(
            length,
            jnp.where(last.fresh, jnp.inf, jnp.where(gained, infeasibility, own.least)),
            futile,
        )
        stuck = (futile >= _MAX_FUTILE) | (length < _MIN_LENGTH)
        return watch, Proposal(live.x + length * dx, live.y + length * dy, stuck)
