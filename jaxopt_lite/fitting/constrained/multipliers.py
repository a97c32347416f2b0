"""The method of multipliers (Hestenes; Powell, 1969), with a fit as each of its rounds.

A round minimises the augmented Lagrangian by the fit's own method, and then moves the multipliers.
That keeps what makes a fit robust: Gauss-Newton steps, damped in the units of the data. The solve
has converged once a round has, and each constraint holds, or is slack with no multiplier:

    (|c_j| - e_j) / s_j <= tol / 10,    s_j = min(|r| |grad c_j / D|, |grad c_j|'h)

`e_j` bounds the rounding error. With the norms `D` of the Jacobian's columns, the first scale is by
how much `c_j` changes while the residuals do by their norm. The second covers parameters that have
little effect on these, by their largest sizes `h` so far.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.core.driver import run
from jaxopt_lite.core.loop import Loop
from jaxopt_lite.core.method import Method, Progress
from jaxopt_lite.core.problem import Solution
from jaxopt_lite.core.tolerances import precision
from jaxopt_lite.fitting.constrained.penalized import Penalized
from jaxopt_lite.fitting.constrained.problem import ConstrainedFit
from jaxopt_lite.fitting.linear_model import LinearModel, linearize
from jaxopt_lite.interface.status import RUNNING, Status, first_status, has_solution
from jaxopt_lite.linalg.norms import safe_divide, stable_norm
from jaxopt_lite.minimization.constrained.problem import Active
from jaxopt_lite.tracing.control import all_finite, select, when

# A violation counts as large at this fraction of the constraint's scale.
_LARGE = 0.1

# The first weight of a constraint, beside the data's. A round cuts the error by about its square.
# At 10, the kink of a weakly active inequality stalls one float32 fit in 300.
_FIRST_WEIGHT = 3

# The weight grows by this factor after a round that leaves over this fraction of the error
# (Bertsekas, Constrained Optimization and Lagrange Multiplier Methods, 1982, section 2.2.5).
_GROWTH, _SLOW = 10, 0.25


class Round(NamedTuple):
    """Where a round has ended.

    Attributes:
        errors: `|c|`; for a slack inequality, the change of `c` that its last `y` stood for.
        status: How it ended. A stall stays, as a later round could not see how far `x` drifted.
    """

    x: Array
    y: Array
    errors: Array
    status: Array
    optimality: Array
    nfev: Array


class Rounds(NamedTuple):
    """The point last tested with its `y` and `active` set, and the round that is next to be."""

    progress: Progress
    y: Array
    active: Active
    last: Round
    weight: Array
    least_error: Array
    sizes: Array


@dataclass(frozen=True)
class MethodOfMultipliers(Method):
    """An iteration is one round, which `loop` solves."""

    name: ClassVar[str] = "multipliers"

    loop: Loop

    def default_tol(self, dtype: Any) -> float:
        """Return that of a round."""
        return self.loop.method.default_tol(dtype)

    def init(self, problem: ConstrainedFit) -> Rounds:
        """Begin at the start, with no multipliers."""
        x, y = problem.request.start, jnp.zeros(problem.rows, problem.dtype)
        progress, nowhere = Progress.start(x), jnp.zeros(x.shape, bool)
        return Rounds(
            progress=progress,
            y=y,
            active=Active(jnp.asarray(problem.equal), nowhere, nowhere),
            last=Round(x, y, y, progress.status, progress.optimality, progress.nfev),
            weight=jnp.asarray(_FIRST_WEIGHT, x.dtype),
            least_error=progress.value,
            sizes=jnp.abs(x),
        )

    def step(self, problem: ConstrainedFit, state: Rounds, tol: Array) -> Rounds:
        """Test the end of the last round, and solve the next."""
        last, (constant, (x, y, errors)) = state.last, lax.stop_gradient((problem, state.last[:3]))
        model = linearize(constant.fit, x, jnp.full_like(tol, jnp.inf))
        normals, sizes = constant.normals(x), jnp.maximum(state.sizes, jnp.abs(x))
        # An exact fit has only its rounding error to compare with.
        norm = model.norm + safe_divide(constant.fit.rounding_error(x), lax.stop_gradient(tol))
        norm = jnp.where(norm > 0, norm, constant.fit.unit)
        scales = _scales(model, norm, normals, sizes, constant.constraints(x))
        error = jnp.max(jnp.maximum(errors - constant.constraint_errors(x), 0) / (_LARGE * scales))

        begun = last.status != RUNNING
        weight = state.weight * jnp.where(error > _SLOW * state.least_error, _GROWTH, 1)
        status = first_status(
            (~(model.is_finite() & all_finite((normals, scales))), Status.NONFINITE),
            (begun & ((error <= tol) | (last.status == Status.MAX_ITERATIONS.value)), last.status),
            (begun & ~has_solution(last.status), last.status),
            (weight > precision(x) ** -0.5, Status.INFEASIBLE),
        )
        progress = Progress(
            x=last.x,
            value=model.misfit**2 / 2,
            optimality=jnp.maximum(error, last.optimality),
            status=status,
            nit=state.progress.nit + begun,
            nfev=state.progress.nfev + last.nfev + 1,
        )
        penalized = Penalized.of(
            problem, last.x, weight * (norm / constant.fit.unit) / scales, last.y
        )
        return Rounds(
            progress=progress,
            y=last.y,
            active=_active(constant, model, normals, y),
            last=when(status == RUNNING, lambda: self._round(penalized, last, tol), last),
            weight=weight,
            least_error=jnp.where(begun, jnp.minimum(error, state.least_error), jnp.inf),
            sizes=sizes,
        )

    def _round(self, penalized: Penalized, last: Round, tol: Array) -> Round:
        found = run(penalized, self.loop, tol)
        x, whole, w = found.solution.point, penalized.whole, penalized.weights
        c, y = whole.constraints(x), penalized.multipliers
        errors = jnp.abs(jnp.where(whole.equal, c, jnp.maximum(c, -y / w / w)))
        stays = (last.status == Status.STALLED.value) & (found.status == Status.CONVERGED.value)
        status, optimality = select(stays, last[3:5], (found.status, found.optimality))
        return Round(x, w * penalized.shifted(c), errors, status, optimality, found.nfev)

    def solution(self, problem: ConstrainedFit, state: Rounds) -> Solution:
        """Return the point last tested, with its multipliers and its active set."""
        return Solution(jnp.concatenate([state.progress.x, state.y]), state.active)


def _scales(model: LinearModel, norm: Array, normals: Array, sizes: Array, c: Array) -> Array:
    """Return `s`. Where a constraint's gradient shows no scale, its value has to."""
    by_fit = norm * stable_norm(safe_divide(normals, model.columns[None, :]))
    by_size = jnp.sum(jnp.abs(normals) * sizes[None, :], axis=1)
    least = jnp.minimum(*(jnp.where(scale > 0, scale, jnp.inf) for scale in (by_fit, by_size)))
    return jnp.where(least < jnp.inf, least, jnp.where(c == 0, 1, jnp.abs(c)))


def _active(problem: ConstrainedFit, model: LinearModel, normals: Array, y: Array) -> Active:
    unit = problem.fit.unit
    slope = model.cosines * (model.columns / unit) * (model.norm / unit) + y @ normals
    return Active(problem.equal | (y > 0), *problem.box.binding(model.x, slope))
