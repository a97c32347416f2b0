"""The deviations of `xdata`, as a table: a row for each predictor, a column for each point."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.fitting.observations import Observations
from jaxopt_lite.interface.inputs import as_array, is_number_list, namespace, refuse_where
from jaxopt_lite.interface.layout import Layout, pair_children

MARKS = False, True
"""Which parts of a `correction` are data, and no variables."""


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class XErrors:
    """The argument `sigma_x`.

    Attributes:
        deviations: The table. Those of omitted points are 0.
        layout: The structure of `xdata`, with `None` for each exact array.
        by_rows: Whether each array holds its predictors as rows, as in SciPy, or as columns.
    """

    deviations: Array
    layout: Layout = field(metadata={"static": True})
    by_rows: tuple[bool, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, sigma_x: Any, x: Any, y: Any, data: Observations, loss: str) -> "XErrors | None":
        """Check `sigma_x` against the data. Returns `None` if it leaves all of `x` exact."""
        if loss == "poisson" or jnp.iscomplexobj(y) or getattr(data.sigma, "ndim", 1) == 2:
            raise ValueError(
                "`sigma_x` needs real `ydata` with independent normal errors: leave it out for "
                "complex data, a covariance matrix as `sigma`, or `loss='poisson'`."
            )
        columns, treedef = jax.tree.flatten(x)
        pairs = list(zip(columns, _by_column(sigma_x, x), strict=True))
        tables = [_table(column, given, y.shape) for column, given in pairs if given is not None]
        if not tables:
            return None
        xp = namespace(tables, data.kept)
        deviations = xp.concatenate([table for table, _ in tables]).astype(data.y.dtype)
        if data.kept is not None:
            deviations = xp.where(data.kept[None, :], deviations, 0)
        refuse_where(
            ~((deviations >= 0) & (deviations < np.inf)).all(axis=0),
            "`sigma_x` must be finite, and zero or more, and is not at {where}: write 0 for an "
            "exact value.",
        )
        uncertain = treedef.unflatten(None if given is None else column for column, given in pairs)
        by_rows = tuple(by_rows for _, by_rows in tables)
        return cls(deviations=deviations, layout=Layout.of(uncertain), by_rows=by_rows)

    def delta(self, u: Array) -> Any:
        """Return the corrections to `xdata` that are `u` deviations large."""
        return self._like_xdata(self.deviations * u)

    def correction(self, u: Array) -> tuple[Any, Any]:
        """Return these with a mark on the exact values, as `corrected` takes them."""
        return self.delta(u), self._like_xdata(self.deviations == 0)

    def blank(self) -> tuple[Any, Any]:
        """Return a `correction` to trace the model with."""
        table = np.zeros(self.deviations.shape[-2:], self.deviations.dtype)
        return self._like_xdata(table), self._like_xdata(table == 0)

    def _like_xdata(self, table: Any) -> Any:
        leaves = []
        for shape, by_rows in zip(self.layout.shapes, self.by_rows, strict=True):
            count = math.prod(shape) // table.shape[1]
            rows, table = table[:count], table[count:]
            leaves.append((rows if by_rows else rows.T).reshape(shape))
        return self.layout.treedef.unflatten(leaves)


def corrected(x: Any, correction: tuple[Any, Any] | None) -> Any:
    """Return `x + delta`. An exact value stays a constant, as its slope may be infinite."""

    def moved(delta: Any, is_exact: Any, column: Any) -> Any:
        return column if delta is None else jnp.where(is_exact, column, column + delta)

    if correction is None:
        return x
    return jax.tree.map(moved, *correction, x, is_leaf=lambda delta: delta is None)


def _by_column(given: Any, x: Any) -> list[Any]:
    """Return the deviations of each array of `x`, or `None`. A number is for all of them."""
    columns, treedef = jax.tree.flatten(x)
    if given is None or np.isscalar(given) or getattr(given, "ndim", None) == 0:
        return [given if getattr(column, "ndim", 0) else None for column in columns]
    if jax.tree_util.treedef_is_leaf(treedef):
        return [given]
    if not isinstance(x, dict) and not is_number_list(given) and hasattr(given, "shape"):
        given = list(given)  # a row for each array of a tuple
    pairs = pair_children("sigma_x", given, x, "`xdata`")
    return [leaf for part, child in pairs for leaf in _by_column(part, child)]


def _table(column: Any, given: Any, shape: tuple[int, ...]) -> tuple[Any, bool]:
    """Return the deviations of one array's predictors, and whether those are its rows."""
    sigma, own = as_array("sigma_x", given), np.shape(column)
    by_rows = own[len(own) - len(shape) :] == shape
    if not by_rows and own[: len(shape)] != shape:
        raise ValueError(
            f"`sigma_x` needs a value of `xdata` for each point, but `xdata` has shape {own} and "
            f"`ydata` {shape}: broadcast it, or write `None` in `sigma_x` for that array."
        )
    predictors = own[: len(own) - len(shape)] if by_rows else own[len(shape) :]
    if sigma.shape not in ((), own, predictors):
        raise ValueError(
            f"`sigma_x` has shape {sigma.shape}: give a scalar, or deviations of `xdata`'s shape "
            f"{own}."
        )
    xp, size = namespace(sigma), math.prod(shape)
    if sigma.shape == own:
        return (sigma.reshape(-1, size) if by_rows else sigma.reshape(size, -1).T), by_rows
    return xp.broadcast_to(sigma.reshape(-1, 1), (math.prod(predictors), size)), by_rows
