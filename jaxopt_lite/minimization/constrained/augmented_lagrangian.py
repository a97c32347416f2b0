"""The method of multipliers."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxopt_lite.core.registry import register
from jaxopt_lite.interface.settings import require_fraction, require_growth, require_positive
from jaxopt_lite.minimization.constrained.iterate import Iterate
from jaxopt_lite.minimization.constrained.problem import Constrained, count
from jaxopt_lite.minimization.constrained.sequential import SequentialMethod, Stage
from jaxopt_lite.minimization.request import Request

# Past this many variables, factoring costs more than conjugate gradients usually do.
_MATRIX_FREE_FROM = 500


@register("minimize")
@dataclass(frozen=True)
class AugmentedLagrangian(SequentialMethod):
    """Minimise the penalised Lagrangian, then update its multipliers: `"augmented-lagrangian"`.

    The function is `f + y'c + weight |c|^2 / 2`, with Rockafellar's form for inequalities. The
    weight need not grow without bound, so conjugate gradients can solve for the Newton steps and
    no matrix is formed. Pick it for large problems; `method=None` does where no other fits.

    Attributes:
        weight: The first weight. `None` takes it, row by row, from the problem's scales.
        growth: The factor by which the weight rises when the violation falls too little.
        decrease: The fraction of the violation that an iteration may leave.
        matrix_free: Whether to work by products with the Jacobian and the Hessian alone, in the
            solve and in its derivatives. `None` does so past 500 variables, or where the Jacobian
            would not fit.

    Examples:
        >>> import jaxopt_lite as jl
        >>> line, method = lambda x: x[0] - x[1] - 1, jl.AugmentedLagrangian(weight=1.0)
        >>> result = jl.minimize(lambda x: x @ x, [0.0, 0.0], eq=line, method=method, history=True)
        >>> print(*(f"{x:.3f}" for x in result.history.x[1:4, 0]), f"{result.multipliers.eq:.2f}")
        0.250 0.477 0.498 -1.00

    References:
        E. G. Birgin and J. M. Martínez, Practical Augmented Lagrangian Methods for Constrained
        Optimization, 2014.
    """

    name: ClassVar[str] = "augmented-lagrangian"

    weight: float | None = None
    growth: float = 10.0
    decrease: float = 0.1
    matrix_free: bool | None = None

    def __post_init__(self) -> None:
        require_positive(weight=self.weight)
        require_growth(self.growth)
        require_fraction("decrease", self.decrease)

    def formulate(self, request: Request) -> Constrained:
        """Go matrix-free when asked to, or when the problem is large."""
        problem = Constrained(request=request, matrix_free=True)
        reverse, free = problem.modes[1], self.matrix_free
        if free is None:
            free = not self.fits(request) or (reverse and request.size > _MATRIX_FREE_FROM)
        if free and not reverse:
            raise TypeError(
                f"Without matrices, as for {request.size:,} variables and "
                f"{count(request.eq) + count(request.leq):,} constraints, `fun`, `eq` and `leq` "
                "need reverse-mode derivatives: replace `while_loop` by `scan` or `fori_loop`."
            )
        return problem if free else super().formulate(request)

    def first_weight(self) -> float | None:
        """Return the setting."""
        return self.weight

    def update(self, iterate: Iterate, stage: Stage) -> Stage:
        """Take the slopes as multipliers, and raise the weight if the violation fell too little."""
        # An inequality with a multiplier is in error by its slack too.
        floor = jnp.where(iterate.problem.equal, -jnp.inf, -stage.y / stage.penalties)
        rows = jnp.maximum(iterate.point.constraints, floor)
        before = jnp.where(stage.earlier != 0, stage.reached, iterate.problem.excess(stage.reached))
        old, new = (jnp.max(stage.rows * iterate.beyond_noise(part)) for part in (before, rows))
        weight = stage.weight * jnp.where(new > self.decrease * old, self.growth, 1)
        return stage._replace(y=iterate.live.y, weight=weight, reached=rows, earlier=stage.y)

    def stiffen(self, stage: Stage) -> Stage:
        """Raise the weight."""
        return stage._replace(weight=self.growth * stage.weight)
