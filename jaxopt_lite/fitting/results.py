"""What a fit returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.fitting import report
from jaxopt_lite.interface import display
from jaxopt_lite.interface.inputs import is_traced
from jaxopt_lite.interface.result import Multipliers, Result

NO_COVARIANCE = (
    "`cov` and `stderr` are None because the fit is too large for a dense Jacobian (over 2,000 "
    "parameters, or 2^27 entries): fit fewer parameters or points, or use "
    "`jl.uncertainty.bootstrap`."
)


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LeastSquaresResult(Result):
    """A `Result` whose `fun` is the residuals.

    Attributes:
        cost: Half the sum of the squared residuals, or of their losses.
    """

    cost: Array
    # What `uncertainty` needs to know of the call. A result of version 1 has none of it.
    _fixed: Array | None = None  # for each entry of the flat `x`
    _loss: Array | None = None  # of `least_squares`: 0 if linear, or 1 + its place in `ROBUST`
    _f_scale: Array | None = None


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FitResult(LeastSquaresResult):
    """A `LeastSquaresResult` whose `fun` is `(model - ydata) / sigma`, and 0 at omitted points.

    One fit prints as a report of its statistics, parameters and strong correlations.

    Attributes:
        cov: The covariance of the parameters, in the order of `jax.tree.leaves(x)`: for a dict,
            by sorted key. It is `None` for a problem too large for a dense Jacobian.
        stderr: The standard errors, shaped like `p0`: 0 for a fixed parameter, and infinite for
            one that the data cannot identify.
        dof: The degrees of freedom: the points kept, less the parameters that are free to vary.
        reduced_chi2: `chi2 / dof`, where `chi2` is the sum of the squares of `fun`, or the deviance
            of a Poisson fit.
        aic: Akaike's criterion as lmfit has it, `m log(chi2 / m) + 2 k`, for `m` points and `k`
            free parameters. For a Poisson fit, `chi2 + 2 k`.
        bic: The Bayesian criterion, which has `log(m) k` in place of `2 k`.
        r_squared: `1 - sum((model - ydata)^2) / sum((ydata - mean)^2)`, without weights.
        at_bound: Whether a bound holds each parameter, shaped like `p0`. Its standard error is
            then a poor guide: see `uncertainty.profile`.
        delta: With `sigma_x`, the fitted corrections to `xdata`, shaped like it.
        violation: With `eq` or `leq`, their largest violation.
        multipliers: With `eq` or `leq`, their multipliers and those of the bounds, for `cost`.
    """

    _tabulated: ClassVar[tuple[str, ...]] = ("x", "stderr")
    _names: ClassVar[tuple[str, ...]] = ()  # from the model's signature; no field, like `_cause`

    cov: Array | None
    stderr: Any
    # A result of version 1 has none of these.
    dof: Array | None = None
    reduced_chi2: Array | None = None
    aic: Array | None = None
    bic: Array | None = None
    r_squared: Array | None = None
    at_bound: Any = None
    delta: Any = None
    violation: Array | None = None
    multipliers: Multipliers | None = None
    _noise: Array | None = None  # the deviation of one measurement, in the units of `ydata`
    _noise_kind: Array | None = None  # a value of `statistics.Noise`
    # `correlation = R R'`. It keeps the digits and the range that `cov` loses by squaring.
    _correlation_root: Array | None = None

    @property
    def message(self) -> str:
        """The status in words, and why `stderr` is `None` if it is."""
        return super().message + (f" {NO_COVARIANCE}" if self.stderr is None else "")

    @property
    def correlation(self) -> Array | None:
        """`cov` with unit diagonal: 0 beside a fixed parameter, NaN for an unidentified one."""
        if self.cov is None:
            return None
        xp = np if isinstance(self.cov, np.ndarray) else jnp
        variances = xp.diagonal(self.cov, axis1=-2, axis2=-1)
        errors = xp.sqrt(xp.where(variances == 0, 1, variances))
        with np.errstate(invalid="ignore"):
            scaled = self.cov / errors[..., :, None] / errors[..., None, :]
        fixed = (variances == 0)[..., None, :]
        identity = xp.broadcast_to(xp.eye(scaled.shape[-1], dtype=bool), scaled.shape)
        scaled, root = xp.where(identity & fixed, 1, scaled), self._correlation_root
        if root is None or root.shape != scaled.shape or root.size == 0:
            return scaled
        # In small or large units a variance is out of range, while its root is not.
        leaves = jax.tree.leaves(self.stderr)
        stderr = xp.concatenate([a.reshape(*root.shape[:-2], -1) for a in leaves], axis=-1)
        known = (stderr > 0) & (stderr < np.inf)
        lost = (variances < np.finfo(root.dtype).tiny) | (variances == np.inf)
        mend = known[..., :, None] & known[..., None, :] & (lost[..., :, None] | lost[..., None, :])
        return xp.where(mend, root @ root.swapaxes(-1, -2), scaled)

    def __repr__(self) -> str:
        return report.as_text(report.of_fit(self)) if self._is_reportable() else super().__repr__()

    def _repr_html_(self) -> str | None:
        if self._is_reportable():
            return report.as_html(report.of_fit(self))
        return super()._repr_html_()

    def _is_reportable(self) -> bool:
        """Say whether this is one fit, whose numbers can be read."""
        is_one = self._has_statuses() and np.ndim(self.status) == 0
        if not is_one or is_traced(self) or not display.is_concrete(self.cost):
            return False
        # A user may have replaced `x` by anything.
        parts = (jax.tree.leaves(part) for part in (self.x, self.stderr) if part is not None)
        shapes = [[leaf.shape for leaf in part if display.is_concrete(leaf)] for part in parts]
        return bool(shapes[0]) and shapes[0] == shapes[-1]

    def _labels(self) -> list[str]:
        """Name each entry of the flat parameters."""
        if isinstance(self.x, Mapping):
            return display.key_labels(self.x)
        labels = display.entry_labels("x", self.x)
        return list(self._names) if len(self._names) == len(labels) else labels

    def _correlation_labels(self) -> list[str]:
        """Name the rows of `cov`."""
        return self._labels()
