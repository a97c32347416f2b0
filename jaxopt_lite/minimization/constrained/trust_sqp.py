"""Trust-region SQP with composite steps."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.registry import register
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.minimization.constrained.iterate import Change, Iterate
from jaxopt_lite.minimization.constrained.subproblem import Convex, QPStep, solve_elastic
from jaxopt_lite.minimization.constrained.trust_region import Region, TrustRegionSQP
from jaxopt_lite.tracing.control import scan

_NORMAL_FRACTION = 0.8  # of the radius, which leaves room for the tangential step
_MIN_GAIN = 0.1  # the fraction of the predicted decrease that a step must realise
_KEPT = 0.7  # the objective may use up this fraction of what the violation gains
_FORGET = 0.5  # the fraction of its last value that the penalty keeps at a new point


@register("minimize")
@dataclass(frozen=True)
class TrustSQP(TrustRegionSQP):
    """Byrd and Omojokun's composite steps in a trust region: `"trust-sqp"`.

    A normal step lowers the linearised violation as far as most of the region allows. A tangential
    step then lowers the model of the Lagrangian, and keeps what the normal step gained. The ratio
    of actual to predicted decrease in the l1 merit function decides. Pick this method where long
    steps are harmful or the linearised constraints are often inconsistent.

    Attributes:
        radius: The first limit on a step, as a fraction of each variable's typical size.

    Examples:
        >>> import jaxopt_lite as jl
        >>> circle = lambda x: x @ x - 2
        >>> result = jl.minimize(lambda x: x.sum(), [3.0, 0.0], eq=circle, method=jl.TrustSQP(0.5))
        >>> print(f"{result.fun:.3f}")
        -2.000

    References:
        E. O. Omojokun, Trust region algorithms for optimization with nonlinear equality and
        inequality constraints, PhD thesis, University of Colorado, 1989.
    """

    name: ClassVar[str] = "trust-sqp"

    def first_acceptance(self, iterate: Iterate) -> Array:
        """Begin without a penalty on the infeasibility."""
        return jnp.zeros_like(iterate.point.value)

    def solve(
        self, iterate: Iterate, convex: Convex, rows: Array, penalties: Array, radius: Array
    ) -> QPStep:
        """Take the normal step, and then the best one that violates no row more than it."""
        problem, gradient = iterate.problem, iterate.live.gradient
        shortest = convex._replace(matrix=jnp.diag(iterate.scaling.metric))
        normal = (shortest, jnp.zeros_like(gradient), _NORMAL_FRACTION * radius)

        def part(allowed: Array, model: tuple[Convex, Array, Array]) -> tuple[Array, QPStep]:
            step = solve_elastic(iterate, model[0], model[1], rows - allowed, penalties, model[2])
            left = lax.stop_gradient(rows) + (step.rows - iterate.point.constraints)
            return jnp.where(iterate.excess(left) > 0, problem.excess(left), 0), step

        # One loop over both parts compiles the subproblem's solver once.
        parts = jax.tree.map(lambda *both: jnp.stack(both), normal, (convex, gradient, radius))
        return jax.tree.map(lambda both: both[1], scan(part, jnp.zeros_like(rows), parts)[1])

    def review(self, iterate: Iterate, control: Region, step: QPStep) -> tuple[Array, Array]:
        """Raise the penalty until the model predicts a decrease."""
        before = iterate.infeasibility(iterate.point.constraints)
        gained = before - iterate.infeasibility(step.rows)
        needed = jnp.where(gained > 0, safe_divide(step.change(iterate), _KEPT * gained), 0)
        largest = jnp.max(jnp.abs(iterate.point.y) / iterate.scaling.weights)
        kept = jnp.where(iterate.move.accepted, _FORGET, 1) * control.acceptance
        least = jnp.finfo(largest.dtype).eps ** 0.25 * iterate.scaling.objective
        return jnp.max(jnp.stack([needed, largest, kept, least])), jnp.asarray(False)

    def is_acceptable(self, control: Region, change: Change) -> Array:
        """Compare the merit function's change with the predicted one."""
        iterate, trial, actual = change
        before, penalty = iterate.infeasibility(iterate.point.constraints), control.acceptance
        actual += penalty * (iterate.infeasibility(trial.constraints) - before)
        predicted = control.step.change(iterate)
        predicted += penalty * (iterate.infeasibility(control.step.rows) - before)
        return actual <= _MIN_GAIN * jnp.minimum(predicted, 0) + iterate.scaling.noise
