"""The Levenberg-Marquardt method."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.core.step import Step, Trial
from jaxopt_lite.fitting.iterate import Iterate
from jaxopt_lite.fitting.method import FittingMethod, fits_densely
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.interface.inputs import require_choice
from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.steps.trust_region import ACCEPTABLE
from jaxopt_lite.tracing.control import select

# Past this many variables, factoring costs more than conjugate gradients usually do.
_MATRIX_FREE_FROM = 500

_POOR = 0.25  # the gain ratio below which a step is shortened, or corrected

# A fit that has taken so many iterations is following a curved valley.
_ACCELERATE_FROM, _MAX_CORRECTIONS = 30, 3
# So much more damping confines a correction to the walls of that valley.
_CORRECTION_DAMPING = 100


class Damping(NamedTuple):
    """The limit on the step.

    Attributes:
        mu: The damping.
        nu: The factor by which the next failure raises it.
        least: The least damping that would noticeably shorten the step on trial.
        predicted: That step's reduction by the linear model.
        corrections: How many more that step may get, if it gains too little.
        correcting: Whether the next trial is such a correction.
    """

    mu: Array
    nu: Array
    least: Array
    predicted: Array
    corrections: Array
    correcting: Array


@register("least_squares", "curve_fit")
@dataclass(frozen=True)
class LevenbergMarquardt(FittingMethod):
    """Gauss-Newton steps, damped toward the gradient where the linear model fails: `"lm"`.

    A step minimises `|r + J s|^2 + damping |D s|^2`, by QR unless Cholesky's method is accurate.
    The damping follows the ratio of actual to predicted decrease. This is the default, and the
    method to pick unless you have measured a reason not to.

    Attributes:
        damping: The first damping, relative to the diagonal of `J'J`.
        scaling: `"marquardt"` takes `D` from the Jacobian's columns, so that the units of the
            variables do not matter. `"levenberg"` uses the same `D` for all.
        matrix_free: Whether to solve for steps by conjugate gradients, without forming `J`.
            `None` does so past 500 variables, or where `J` would not fit.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> method = jl.LevenbergMarquardt(damping=1.0)
        >>> fit = jl.least_squares(lambda x: x**2 - 4, 1.0, method=method)
        >>> print(f"{fit.x:.4f}")
        2.0000

    References:
        J. J. Moré, The Levenberg-Marquardt algorithm: implementation and theory, 1978.
        H. B. Nielsen, Damping parameter in Marquardt's method, IMM-REP-1999-05.
        M. K. Transtrum and J. P. Sethna, Improvements to the Levenberg-Marquardt algorithm for
        nonlinear least-squares minimization, 2012.
    """

    name: ClassVar[str] = "lm"

    damping: float = 1e-3
    scaling: Literal["marquardt", "levenberg"] = "marquardt"
    matrix_free: bool | None = None

    def __post_init__(self) -> None:
        require_choice("scaling", self.scaling, ("marquardt", "levenberg"))
        require_between("damping", self.damping, 0, float("inf"))

    def is_matrix_free(self, variables: int, residuals: int) -> bool:
        """Go matrix-free when asked to, or when the problem is large."""
        if self.matrix_free is None:
            return variables > _MATRIX_FREE_FROM or not fits_densely(variables, residuals)
        return self.matrix_free or super().is_matrix_free(variables, residuals)

    def first_control(self, dtype: Any) -> Damping:
        """Return the first damping."""
        mu, zero = jnp.asarray(self.damping, dtype), jnp.zeros((), dtype)
        return Damping(mu, zero + 2, zero, zero, jnp.zeros((), jnp.int32), jnp.asarray(False))

    def uses_trial(self, control: Damping) -> Array:
        """A correction starts from the trial point."""
        return control.corrections > 0

    def accept(
        self, problem: LeastSquares, control: Damping, trial: Trial
    ) -> tuple[Array, Damping]:
        """Apply Nielsen's rule to the gain ratio `rho`.

        After a success `mu *= max(1/10, 1 - (2 rho - 1)^3)`, with 1/10 for his 1/3, and after a
        failure `mu *= nu`. After a poor step, `mu` is at least `-g's / (4 |D s|^2)`.
        """
        rho, info = trial.change.ratio, jnp.finfo(problem.dtype)
        success = rho > ACCEPTABLE
        mu = control.mu * jnp.where(success, jnp.maximum(0.1, 1 - (2 * rho - 1) ** 3), control.nu)
        mu = jnp.maximum(mu, jnp.where(rho < _POOR, control.least, 0))
        adapted = control._replace(
            mu=jnp.clip(mu, info.eps**4, info.max**0.4),
            nu=jnp.where(success, 2, jnp.minimum(2 * control.nu, 1024)),
        )
        correcting = (control.corrections > 0) & trial.finite & (rho < _POOR)
        control = select(correcting, control, adapted)._replace(correcting=correcting)
        return success & ~correcting, control

    def compute_step(self, iterate: Iterate, model: None, control: Damping) -> Step:
        """Solve `(J'J + mu D'D) s = -J'r`.

        A step along a curved valley climbs its wall. A heavily damped step from there leads back
        to the floor: a second-order correction, akin to geodesic acceleration.
        """
        if self.scaling == "levenberg":
            iterate = iterate._replace(
                scaling=jnp.full_like(iterate.scaling, iterate.scaling.max())
            )
        correcting = control.correcting
        origin = iterate._replace(point=select(correcting, iterate.move.trial.point, iterate.point))
        mu = control.mu * jnp.where(correcting, _CORRECTION_DAMPING, 1)
        s = origin.solve(jnp.sqrt(mu) * origin.metric)
        x, predicted = origin.arrive(s)

        slope = -jnp.sum(origin.point.cosines * s)
        curvature = safe_divide(slope, jnp.sum((origin.metric * s) ** 2))
        corrections = jnp.where(
            iterate.move.nit >= _ACCELERATE_FROM, _MAX_CORRECTIONS, jnp.int32(0)
        )
        planned = control._replace(
            least=curvature / 4, predicted=predicted, corrections=corrections
        )
        control = select(correcting, control._replace(corrections=control.corrections - 1), planned)
        return Step(x, control, stuck=jnp.asarray(False))
