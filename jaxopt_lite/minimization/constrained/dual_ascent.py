"""Dual ascent."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.settings import require_positive
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.saddle_point import compliances, curvatures
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.minimization.constrained.sequential import Sequence, SequentialMethod, Stage

_FIRST_STEP = 0.1  # a fraction of what the dual function's diagonal suggests
_MAX_GROWTH = 4.0  # of the step, from one iteration to the next

# An inequality keeps this fraction of its multiplier: the Lagrangian may owe its curvature to it.
_KEPT = 0.1

# The Lagrangian's minimum may be far from feasible. Past this factor there is taken to be none.
_LEEWAY = 1e6


@register("minimize")
@dataclass(frozen=True)
class DualAscent(SequentialMethod):
    """Minimise the Lagrangian, then move its multipliers along the violations: `"dual-ascent"`.

    This is gradient ascent on the dual function, and it converges linearly. The Lagrangian must
    have a unique minimum for the multipliers on the way, as in a strictly convex problem. Pick it
    for such problems with few constraints, or to follow the prices of a decomposition.

    Attributes:
        step_size: A fixed factor from the violations to the change of the multipliers, which then
            start at zero. `None` adapts it by Barzilai and Borwein's rule.

    Examples:
        >>> import jaxopt_lite as jl
        >>> line, method = lambda x: x[0] - x[1] - 1, jl.DualAscent(step_size=0.5)
        >>> result = jl.minimize(lambda x: x @ x, [0.0, 0.0], eq=line, method=method)
        >>> print(f"{result.x[0]:.3f} {result.multipliers.eq:.3f}")
        0.500 -1.000

    References:
        K. J. Arrow, L. Hurwicz and H. Uzawa, Studies in Linear and Non-linear Programming, 1958.
    """

    name: ClassVar[str] = "dual-ascent"
    max_idle: ClassVar[int] = 40  # after an overshoot, the step takes that long to grow back
    max_iterations: ClassVar[int] = 1000  # convergence is linear

    step_size: float | None = None

    def __post_init__(self) -> None:
        require_positive(step_size=self.step_size)

    def first_weight(self) -> float | None:
        """Return the setting."""
        return self.step_size

    def first_control(self, iterate: Iterate) -> Sequence:
        """Give the inequalities multipliers of a typical size, unless the step is fixed."""
        control = super().first_control(iterate)
        stage = control.stage
        if self.step_size is None:
            # In these units the dual function's curvature has a diagonal of about 1.
            curvature = curvatures(iterate.point.hessian, iterate.scaling.metric)
            yielding = stage.objective * compliances(iterate.point.jacobian, curvature)
            flat = jnp.all(
                iterate.point.jacobian == 0, axis=1
            )  # such a row has only its value's unit
            stage = stage._replace(rows=jnp.where(flat, iterate.scaling.weights, yielding**-0.5))
            y = jnp.where(iterate.problem.equal, 0, _KEPT * stage.objective * stage.rows)
            stage = stage._replace(y=y, earlier=y, weight=jnp.full_like(stage.weight, _FIRST_STEP))
        return control._replace(stage=stage, ceiling=_LEEWAY * control.ceiling)

    def slopes(self, problem: Constrained, stage: Stage, rows: Array, origin: Array) -> Array:
        """Return the multipliers."""
        return stage.y

    def stiffness(self, iterate: Iterate, stage: Stage, slopes: Array) -> Array:
        """Return zeros: the Lagrangian is linear in the rows."""
        return jnp.zeros_like(slopes)

    def change(self, iterate: Iterate, stage: Stage, rows: Array) -> Array:
        """Return the change of `y'c`."""
        return jnp.sum(stage.y * (rows - iterate.point.constraints))

    def update(self, iterate: Iterate, stage: Stage) -> Stage:
        """Step along the dual function's gradient, which is the rows at the minimum."""
        rows, kept = iterate.point.constraints, 0.0
        if self.step_size is None:
            stage, kept = stage._replace(weight=_secant_step(iterate, stage)), _KEPT
        y = stage.y + stage.penalties * iterate.live.constraints
        y = jnp.where(iterate.problem.equal | (y > kept * stage.y), y, kept * stage.y)
        return stage._replace(y=y, reached=rows, earlier=stage.y)


def _secant_step(iterate: Iterate, stage: Stage) -> Array:
    """Return the inverse of the dual function's curvature along the last step."""
    rows, moved = iterate.point.constraints, stage.y - stage.earlier
    free = iterate.problem.equal | (stage.y + stage.penalties * rows > _KEPT * stage.y)
    response = jnp.where(free, rows - stage.reached, 0)
    energy = stage.objective * jnp.sum((stage.rows * response) ** 2)
    secant = safe_divide(-jnp.sum(moved * response), energy, jnp.inf)
    step = jnp.minimum(secant, _MAX_GROWTH * stage.weight)
    return lax.stop_gradient(jnp.where((step > 0) & jnp.any(moved != 0), step, stage.weight))
