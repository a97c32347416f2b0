"""What a global fit returns."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.fitting.covariance import with_unidentified
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.interface.display import key_labels
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.interface.status import Status
from jaxopt_lite.tracing.control import full_precision
from jaxopt_lite.tracing.manual_axes import unsplit


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GlobalFitResult(FitResult):
    """A `FitResult` of all the curves together.

    `x`, `stderr` and `at_bound` are dicts of all the names, and the local ones have a leading axis
    of curves. `cov` and `correlation` cover the shared ones, by sorted name, as does `history`.

    Attributes:
        curve_status: How the fit of each curve's own parameters ended, as a value of `Status`.
            That of a curve without data is `INVALID_INPUT`.
    """

    curve_status: Array
    _of_curves: dict[str, Array]  # fields of `curves`
    # A curve's fitted parameters and the shared ones have a covariance with the root `[L K; 0 R]`.
    # The noise behind the columns of `K` and `R` is common to all curves.
    _local_root: Array  # `[L K]`
    _shared_root: Array
    # These hold the names of the two kinds, and nothing else.
    _fitted: dict[str, None]
    _shared: dict[str, None]

    @property
    def message(self) -> str:
        """The status in words, with the curves whose own fit has failed."""
        message, status = super().message, np.asarray(self.curve_status)
        failed = np.flatnonzero(np.isin(status, [Status.MAX_ITERATIONS, Status.STALLED]))
        if status.ndim > 1 or not failed.size or self.violation is not None:
            return message
        others = f" and {failed.size - 1:,} more" if failed.size > 1 else ""
        return (
            f"{message} The parameters of curve {failed[0]}{others} have not converged (see "
            "`curve_status`): bound them, or omit such curves."
        )

    @property
    def curves(self) -> FitResult:
        """The fit as a batch with a result for each curve, to plot it or to propagate its errors.

        In each, `x`, `stderr` and `cov` cover the shared parameters and that curve's. `fun`,
        `delta`, `cost`, `reduced_chi2`, `r_squared`, `status` and `success` are the curve's, and
        the other fields the whole fit's.
        """
        function: Callable[[Any], FitResult] = GlobalFitResult._by_curve
        for _ in range(np.ndim(self.status)):
            function = jax.vmap(function)
        return function(unsplit(self))

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each curve."""
        return self.curves.to_frame()

    def _correlation_labels(self) -> list[str]:
        return key_labels({name: self.x[name] for name in self._shared})

    @jax.jit
    @full_precision
    def _by_curve(self) -> FitResult:
        def curve(own: dict[str, Any], status: Array, root: Array) -> FitResult:
            named = {k: getattr(self, k) | own[k] for k in ("x", "stderr", "at_bound")}
            status = jnp.where(status == Status.CONVERGED.value, self.status, status)
            found: dict[str, Any] = (
                own | named | {"status": status, "success": status == Status.CONVERGED.value}
            )
            found |= {"cov": self._covariance(root, named["stderr"]), "history": None}
            whole: dict[str, Any] = {f.name: getattr(self, f.name) for f in fields(FitResult)}
            return FitResult(**whole | found)

        own: dict[str, Any] = {
            kind: {k: rows for k, rows in getattr(self, kind).items() if k not in self._shared}
            for kind in ("x", "stderr", "at_bound")
        }
        own |= self._of_curves | {"fun": self.fun, "delta": self.delta}
        return jax.vmap(curve)(own, self.curve_status, self._local_root)

    def _covariance(self, local_root: Array, stderr: dict[str, Any]) -> Array:
        """Return one curve's, by sorted name. A fixed parameter has zeros."""
        shared_root = jnp.pad(self._shared_root, ((0, 0), (len(local_root), 0)))
        rows = {
            k: jnp.zeros((Layout.of(v).size, local_root.shape[1]), local_root.dtype)
            for k, v in stderr.items()
        }
        for names, root in ((self._fitted, local_root), (self._shared, shared_root)):
            for name in sorted(names):
                rows[name], root = jnp.split(root, [len(rows[name])])
        root = jnp.concatenate(jax.tree.leaves(rows))
        errors = ravel(stderr, root.dtype)
        return with_unidentified(root @ root.T, errors, errors == 0)
