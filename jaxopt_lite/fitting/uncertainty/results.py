"""What `profile` and `bootstrap` return."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.fitting import report
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.interface import display
from jaxopt_lite.interface.inputs import is_traced


class Reason(IntEnum):
    """Whether all the limits of a fit are known, or else why not."""

    SKIPPED = -1  # what `solve_batch` fills in
    FOUND = 0
    FIT_FAILED = 1
    INVALID_LEVEL = 2
    LOWER_MINIMUM = 3
    REFIT_FAILED = 4


_MESSAGES = {
    Reason.SKIPPED: "The curve was left out by `where`.",
    Reason.FOUND: "All limits are known.",
    Reason.FIT_FAILED: "The fit did not converge, so the limits are NaN: see `fit.message`.",
    Reason.INVALID_LEVEL: "`level` must lie strictly between 0 and 1.",
    Reason.LOWER_MINIMUM: "A refit found a lower cost, so the fit is only a local minimum and the "
    "limits are NaN: try another start. `jl.plot.profile` shows where the cost falls.",
    Reason.REFIT_FAILED: "A limit is NaN because its refits failed: bound the parameters to where "
    "the model is finite, raise `maxiter`, or use float64.",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Intervals:
    """A fit with a confidence interval for each parameter; or a batch of them, which indexes."""

    fit: FitResult
    low: Any
    high: Any
    level: Array
    _reason: Array

    @property
    def success(self) -> Array:
        """Whether no limit is NaN."""
        return self._reason == Reason.FOUND.value

    @property
    def message(self) -> str:
        """Why limits are NaN, if any is; for a batch, a count of each reason."""
        self.fit._on_host("message")
        reasons = np.asarray(self._reason)
        if reasons.ndim == 0:
            return f"{Reason(int(reasons)).name}: {_MESSAGES[Reason(int(reasons))]}"
        counts = ((kind.name, np.count_nonzero(reasons == kind)) for kind in Reason)
        return ", ".join(f"{count:,} {name}" for name, count in counts if count) or "no problems"

    def __getitem__(self, index: Any) -> Self:
        self.fit[index]  # it explains a wrong index
        index = np.asarray(index) if isinstance(index, list) else index
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if self._is_reportable():
            return report.as_text(self._report())
        fields = {"low": self.low, "high": self.high, "level": self.level}
        message = self.message if self.fit._has_statuses() and not is_traced(self) else None
        return display.as_text(type(self).__name__, fields, message)

    def _repr_html_(self) -> str | None:
        return report.as_html(self._report()) if self._is_reportable() else None

    def _is_reportable(self) -> bool:
        return self.fit._is_reportable() and not is_traced(self)

    def _report(self) -> report.Report:
        found = report.of_fit(self.fit, (self.low, self.high, float(self.level)))
        summary = [*found.summary, ("limits", self.message)]
        return found._replace(title=type(self).__name__, summary=summary)


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ProfileResult(Intervals):
    """Profile intervals. It is a pytree, and a batch is indexed like an array.

    `success` says that no limit is NaN, and `message` why any is.

    Attributes:
        fit: What `curve_fit` returns.
        low: The lower limits, shaped like `p0`. Where the data set none, the bound or `-inf`.
        high: The upper limits, likewise.
        level: The confidence level.
    """


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BootstrapResult(Intervals):
    """Bootstrap intervals, with all that a `ProfileResult` has.

    Attributes:
        replicates: The refitted parameters, shaped like `p0` with a leading axis of samples. Those
            of a failed refit are NaN.
        failures: How many refits failed.
    """

    replicates: Any
    failures: Array

    def _report(self) -> report.Report:
        found, samples = super()._report(), len(jax.tree.leaves(self.replicates)[0])
        row = "replicates", f"{samples:,}, of which {int(self.failures):,} failed"
        return found._replace(summary=[*found.summary, row])
