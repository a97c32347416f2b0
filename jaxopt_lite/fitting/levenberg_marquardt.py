"""The Levenberg-Marquardt method."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.registry import register
from jaxopt_lite.fitting.gain import MIN_GAIN, POOR_GAIN
from jaxopt_lite.fitting.iteration import FittingMethod, fits_densely
from jaxopt_lite.fitting.position import Position
from jaxopt_lite.interface.inputs import require_choice
from jaxopt_lite.interface.settings import require_between
from jaxopt_lite.linalg.norms import safe_divide

# Past this many variables, factoring costs more than conjugate gradients usually do.
_MATRIX_FREE_FROM = 500


class Damping(NamedTuple):
    """The limit on the step.

    Attributes:
        value: The damping.
        growth: The factor by which the next failure raises it.
        felt: The least damping that would noticeably shorten the last step.
    """

    value: Array
    growth: Array
    felt: Array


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
        return Damping(*(jnp.asarray(value, dtype) for value in (self.damping, 2, 0)))

    def adapt(self, control: Damping, gain: Array) -> Damping:
        """Apply Nielsen's rule: smooth in the gain, and ever faster over a run of failures."""
        info = jnp.finfo(gain.dtype)
        kept = gain > MIN_GAIN
        factor = jnp.where(kept, jnp.maximum(1 / 10, 1 - (2 * gain - 1) ** 3), control.growth)
        value = jnp.maximum(control.value * factor, jnp.where(gain < POOR_GAIN, control.felt, 0))
        return control._replace(
            value=jnp.clip(value, info.eps**4, info.max**0.4),
            growth=jnp.where(kept, 2, jnp.minimum(2 * control.growth, 1024)),
        )

    def propose(self, position: Position, control: Damping) -> tuple[Array, Damping]:
        """Solve the damped linear problem."""
        if self.scaling == "levenberg":
            position = position._replace(scale=jnp.full_like(position.scale, position.scale.max()))
        step = position.solve(jnp.sqrt(control.value) * position.metric)
        slope = -jnp.sum(position.model.cosines * step)
        curvature = safe_divide(slope, jnp.sum((position.metric * step) ** 2))
        return step, control._replace(felt=curvature / 4)
