"""The constrained problem when it is in stages: no matrix couples more than two of them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.problem import Solution
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.linalg.stagewise import Hessian
from jaxopt_lite.minimization.constrained.descent import newton_system
from jaxopt_lite.minimization.constrained.iterate import Iterate, Scales
from jaxopt_lite.minimization.constrained.point import Point, evaluate
from jaxopt_lite.minimization.constrained.problem import Constrained
from jaxopt_lite.minimization.stages import Stages
from jaxopt_lite.tracing.manual_axes import varying

# A regular system takes 2 or 3. A shifted one takes one more for each direction that needed it.
_PASSES = 40
# With fewer, the first barrier is too weak to keep a poor start away from the bounds.
_FEW_STAGES = 10


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Staged(Constrained):
    """A problem whose request has `stages`. It evaluates those, and not the whole functions."""

    @property
    def stages(self) -> Stages:
        """The request's."""
        assert self.request.stages is not None
        return self.request.stages

    @property
    def workspace(self) -> int:
        """The size of the blocks of Newton's system."""
        sizes = self.stages.sizes
        return 3 * (self.request.size + self.rows) * (sizes.carried + sizes.controls)

    @property
    def is_small(self) -> bool:
        """Riccati's recursion is a loop."""
        return False

    def constraints(self, x: Array) -> Array:
        """Return `c(x)`."""
        return self.values(x)[1]

    def values(self, x: Array) -> tuple[Array, Array]:
        """Return `f(x)` and `c(x)`."""
        return self.stages.values(x)

    def magnitudes(self, point: Point) -> Array:
        """A state is a sum of terms of the stage before, though they may cancel, as at a target."""
        sizes, own = self.stages.sizes, jnp.abs(point.x)
        u, x, p = sizes.split(own)
        terms = sizes.split_rows(abs(point.jacobian).times(own)).interval - x
        return sizes.join(u, jnp.maximum(x, terms), p)

    def typical(self, terms: Array) -> Array:
        """Return the objective's typical change over a few stages, whatever their number."""
        u, x, p = self.stages.sizes.split(terms)
        return jnp.concatenate([u.sum(0), x.sum(0), p]).max() * min(1, _FEW_STAGES / len(u))

    def model_hessian(self, point: Point) -> Hessian:
        """Add the curvature with which the slope alone would no more than halve the final time.

        It scales every stage's dynamics. If a first step cuts it short, no control has any effect
        and the problem looks infeasible. The addition vanishes at a solution.
        """
        sizes, hessian = self.stages.sizes, point.hessian
        if not sizes.parameters:
            return hessian
        slope = point.objective_factor * point.gradient + point.jacobian.transposed_times(point.y)
        added = safe_divide(2 * jnp.abs(sizes.split(slope)[2]), jnp.abs(sizes.split(point.x)[2]))
        terminal = hessian.blocks.terminal + jnp.diag(jnp.pad(added, (sizes.states, 0)))
        return Hessian(hessian.blocks._replace(terminal=terminal), sizes)

    def report(self, solution: Solution) -> dict[str, Any]:
        """Return the variables, the objective, the violation and the multipliers."""
        x = solution.point[: self.request.size]
        fields = {"x": self.unravel(x), "fun": self.values(x)[0]}
        return fields | self.constraint_fields(solution)

    def solve_conditions(self, solution: Solution, point: Array, rhs: Array) -> Array:
        """Solve with the KKT matrix by Riccati's recursion."""
        problem, active, size = lax.stop_gradient(self), solution.extra, self.request.size
        x, y = jnp.split(solution.point, [size])
        zero, held = jnp.zeros((), x.dtype), active.lower | active.upper
        found = evaluate(problem, x, zero + 1, lambda _: jnp.where(active.rows, y, 0))[0]
        iterate = Iterate(problem, found, Scales.blank(found))
        iterate.rescale(reweigh=jnp.asarray(True))
        # A variable that enters nothing stays. Any other direction without curvature gets a shift
        # that leaves the rest their digits.
        products, eps = iterate.products, jnp.finfo(x.dtype).eps
        used = products.abs_hvp(1 + 0 * x) + products.abs_vjp(active.rows.astype(x.dtype)) > 0
        softness, metric = jnp.where(active.rows, zero, jnp.inf), iterate.scaling.metric
        factors: Any = newton_system(
            iterate, 0 * x, softness, used & ~held, metric, zero, zero + eps**0.6, rigid=True
        )
        unshifted = factors._replace(system=factors.system._replace(diagonal=0 * x))

        def solve(_: object, b: Array) -> Array:
            step, error = unshifted.refined(b[:size], b[size:], _PASSES)
            step = jnp.where(jnp.concatenate([held, ~active.rows]), b, jnp.concatenate(step))
            # A singular system may have no solution to converge to, and keeps its shifted one.
            return jnp.where((error <= eps**0.3) | (factors.shift > 0), step, jnp.nan)

        def times(v: Array) -> Array:
            return jax.jvp(lambda z: self.conditions(z, solution), (point,), (v,))[1]

        return lax.custom_linear_solve(times, varying(rhs), solve, symmetric=True)
