"""What a global fit returns."""

from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.interface.display import entry_labels
from jaxopt_lite.interface.layout import Layout
from jaxopt_lite.interface.status import Status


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
    # The rows of the covariance for each curve's fitted parameters. Their columns are those, and
    # then the shared ones. The two dicts hold these names, and nothing else.
    _local_cov: Array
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
        `delta`, `status` and `success` are the curve's, and the other fields the whole fit's.
        """
        axis, count = np.ndim(self.status), self.curve_status.shape[-1]

        def repeated(tree: Any) -> Any:
            return jax.tree.map(lambda a: jnp.repeat(jnp.expand_dims(a, axis), count, axis), tree)

        def by_curve(named: dict[str, Any]) -> dict[str, Any]:
            return {
                k: repeated(value) if k in self._shared else value for k, value in named.items()
            }

        x, whole = by_curve(self.x), repeated(self.status)
        status = jnp.where(self.curve_status == Status.CONVERGED.value, whole, self.curve_status)
        own = {
            "x": x,
            "stderr": by_curve(self.stderr),
            "at_bound": by_curve(self.at_bound),
            "cov": self._curve_cov(repeated(self.cov), x),
            "fun": self.fun,
            "delta": self.delta,
            "status": status,
            "success": status == Status.CONVERGED.value,
            "history": None,
        }
        rest = (field.name for field in fields(FitResult) if field.name not in own)
        return FitResult(**own, **{name: repeated(getattr(self, name)) for name in rest})

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each curve."""
        return self.curves.to_frame()

    def _correlation_labels(self) -> list[str]:
        labels = entry_labels("", {name: self.x[name] for name in self._shared})
        return [label.removeprefix(".") for label in labels]

    def _curve_cov(self, shared: Array, x: dict[str, Any]) -> Array:
        """Assemble each curve's covariance, by sorted name. A fixed parameter has zeros."""
        rows, n = self._local_cov, self._local_cov.shape[-2]
        below = jnp.concatenate([rows[..., n:].mT, shared], axis=-1)
        joint = jnp.pad(
            jnp.concatenate([rows, below], axis=-2), [(0, 0)] * (rows.ndim - 2) + [(0, 1)] * 2
        )
        sizes = {k: Layout.of(value).size // self.curve_status.size for k, value in x.items()}
        places = {name: np.full(size, -1) for name, size in sizes.items()}
        for first, names in ((0, self._fitted), (n, self._shared)):
            for name in sorted(names):
                places[name], first = first + np.arange(sizes[name]), first + sizes[name]
        order = np.concatenate([places[name] for name in sorted(places)])
        return joint[..., order, :][..., order]
