"""The classical barrier methods."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.inputs import require_choice
from jaxopt_lite.interface.settings import require_fraction, require_positive
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.minimization.constrained.sequential import (
    SequentialMethod,
    Stage,
    quadratic_change,
)

# A violated inequality is drawn this far inside, in its typical changes, at a weight of 1.
_INSET = 0.3


@register("minimize")
@dataclass(frozen=True)
class Barrier(SequentialMethod):
    """Minimise the objective plus a fading barrier at the inequalities: `"barrier"`.

    The barrier is `-weight log(-c)` or `-weight / c`, and an iteration is one minimization. An
    inequality that holds strictly does so at every later iterate. Until then it has a quadratic
    penalty, as the equalities do throughout. Bounds are kept by projection. Pick this method if
    the iterates must stay feasible; otherwise `"interior-point"` is much faster.

    Attributes:
        kind: `"log"` or `"inverse"`.
        weight: The first weight. `None` takes it from the problem's scales.
        decrease: The factor by which each iteration shrinks the distance from the boundary: that
            of the logarithm's weight, and the root of that of the inverse's.

    Examples:
        >>> import jaxopt_lite as jl
        >>> method = jl.Barrier(weight=1.0)
        >>> result = jl.minimize(lambda x: x, 5.0, leq=lambda x: 1 - x, method=method, history=True)
        >>> print(*(f"{x:.2f}" for x in result.history.x[:4]))
        5.00 2.00 1.10 1.01

    References:
        A. V. Fiacco and G. P. McCormick, Nonlinear Programming: Sequential Unconstrained
        Minimization Techniques, 1968.
    """

    name: ClassVar[str] = "barrier"

    kind: Literal["log", "inverse"] = "log"
    weight: float | None = None
    decrease: float = 0.1

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, ("log", "inverse"))
        require_positive(weight=self.weight)
        require_fraction("decrease", self.decrease)

    @property
    def _power(self) -> int:
        """The power of the distance by which the barrier's slope falls."""
        return 1 if self.kind == "log" else 2

    def first_weight(self) -> float | None:
        """Return the inverse of the distance at which the barrier's slope is 1."""
        return None if self.weight is None else self.weight ** (-1 / self._power)

    def stiffen(self, stage: Stage) -> Stage:
        """Lower the barrier, and raise the penalty."""
        return stage._replace(weight=stage.weight / self.decrease)

    def slopes(self, problem: Constrained, stage: Stage, rows: Array, origin: Array) -> Array:
        """Return the barrier's slope for the rows that are inside, and the penalty's elsewhere."""
        inside = _inside(problem, origin)
        distance = stage.weight * stage.rows * jnp.where(inside & (rows < 0), -rows, 1)
        barrier = stage.objective * stage.rows / distance**self._power
        outside = stage._replace(y=_draw(problem, stage))
        return jnp.where(inside, barrier, super().slopes(problem, outside, rows, origin))

    def stiffness(self, iterate: Iterate, stage: Stage, slopes: Array) -> Array:
        """Use the last multiplier if that is larger: then a lower barrier causes no overshoot."""
        rows, inside = (
            iterate.point.constraints,
            _inside(iterate.problem, iterate.point.constraints),
        )
        barrier = self._power * jnp.maximum(slopes, iterate.point.y) / jnp.where(inside, -rows, 1)
        return jnp.where(inside, barrier, stage.penalties)

    def change(self, iterate: Iterate, stage: Stage, rows: Array) -> Array:
        """Return the change of the barrier and the penalty; infinite beyond the boundary."""
        problem, before = iterate.problem, iterate.point.constraints
        inside = _inside(problem, before)
        ratio = jnp.where(inside, rows / jnp.where(inside, before, 1), 1)
        shape = -jnp.log(ratio) if self.kind == "log" else 1 / ratio - 1
        barrier = jnp.sum(-before * self.slopes(problem, stage, before, before) * shape)
        moved = jnp.where(inside, before, rows)
        penalty = quadratic_change(problem, _draw(problem, stage), stage.penalties, before, moved)
        return jnp.where(jnp.all(ratio > 0), barrier + penalty, jnp.inf)


def _inside(problem: Constrained, rows: Array) -> Array:
    return ~problem.equal & (rows < 0)


def _draw(problem: Constrained, stage: Stage) -> Array:
    """Return multipliers that centre each inequality's penalty a little inside its boundary."""
    pull = _INSET * jnp.sqrt(stage.weight) * stage.objective * stage.rows
    return jnp.where(problem.equal, 0, pull)
