"""The data of a curve fit: checked, with missing points masked, and whitened by `sigma`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.tree_util import register_dataclass

from jaxopt_lite.fitting.problem import as_real_vector, in_precision
from jaxopt_lite.interface.inputs import (
    as_array,
    is_number_list,
    is_traced,
    namespace,
    refuse_where,
    require_choice,
    warn_if_unresolved,
    with_masks,
)
from jaxopt_lite.linalg.norms import stable_norm

_OMIT = "pass `nan_policy='omit'` to leave such points out"


@register_dataclass
@dataclass(frozen=True)
class Observations:
    """Measured values as one real vector.

    Attributes:
        y: The values. Those of omitted points are 0.
        kept: Which points count; `None` if all do.
        sigma: Their deviations, or the Cholesky factor of their covariance, or `None`.
        size: About the norm of `y / sigma`, which sets the rounding error of the residuals.
    """

    y: Array
    kept: Array | None
    sigma: Array | None
    size: Array

    @property
    def count(self) -> Array | int:
        """The number of points that count."""
        return self.y.size if self.kept is None else jnp.sum(self.kept)

    def only(self, points: Array) -> "Observations":
        """Omit all but `points`. The `sigma` of independent points stays valid."""
        y = jnp.where(points | ~jnp.isfinite(self.y), self.y, 0)  # invalid data stay invalid
        return Observations(y, points, self.sigma, _size(y, self.sigma))

    def resampled(self, y: Array) -> "Observations":
        """Return other values at the same points."""
        y = y if self.kept is None else jnp.where(self.kept, y, 0)
        return Observations(y, self.kept, self.sigma, _size(y, self.sigma))

    @property
    def deviations(self) -> Array:
        """The deviation of each point: 1 without `sigma`, and 0 where it is omitted."""
        sigma = jnp.ones_like(self.y) if self.sigma is None else self.sigma
        deviations = sigma if sigma.ndim == 1 else stable_norm(sigma)
        return deviations if self.kept is None else jnp.where(self.kept, deviations, 0)

    def whiten(self, errors: Array) -> Array:
        """Return errors in units of `sigma`, with 0 for omitted points."""
        errors = errors if self.kept is None else jnp.where(self.kept, errors, 0)
        if self.sigma is None:
            return errors
        if self.sigma.ndim == 1:
            return errors * (1 / self.sigma)
        return solve_triangular(self.sigma, errors, lower=True)

    def is_valid(self) -> Array:
        """Say whether the values are finite, the deviations positive, and any point is left."""
        valid = jnp.isfinite(self.y).all() & (self.count > 0)
        if self.sigma is None:
            return valid
        return valid & jnp.all((self.sigma if self.sigma.ndim == 1 else jnp.diag(self.sigma)) > 0)


def observe(
    xdata: Any, ydata: Any, sigma: Any, nan_policy: str, dtype: Any
) -> tuple[Any, Any, Observations]:
    """Check a fit's data. Returns `xdata` for the model, `ydata` as an array, and the points."""
    require_choice("nan_policy", nan_policy, ("raise", "omit"))
    ydata, sigma = with_masks(ydata), with_masks(sigma)
    y = as_array("ydata", ydata)
    if y.size == 0:
        raise ValueError("`ydata` is empty: there is nothing to fit.")
    warn_if_unresolved("ydata", y, dtype)
    y, xp = in_precision(y, dtype), namespace(y)
    masked = any(np.ma.is_masked(leaf) for leaf in jax.tree.leaves((xdata, ydata, sigma)))
    missing: Any = xp.isnan(y) if nan_policy == "omit" else _mask_of(ydata, y) if masked else None

    given, treedef = jax.tree.flatten(xdata, is_leaf=is_column)
    columns = []
    for leaf in given:
        column, gaps = _predictor(leaf, y.shape, nan_policy, dtype)
        columns.append(column)
        missing = missing if gaps is None else gaps if missing is None else missing | gaps
    if masked and np.ma.is_masked(sigma) and np.shape(sigma) == y.shape:
        missing = missing | np.ma.getmaskarray(sigma)

    kept = None if missing is None else ~missing
    if kept is not None:
        refuse_where(~kept.any(), "`ydata` has no point left once the missing ones are omitted.")
        y = namespace(y, kept).where(kept, y, 0)
    if not is_traced(y):
        refuse_where(np.isnan(y), f"`ydata` is NaN at {{where}}: {_OMIT}.")
        refuse_where(np.isinf(y), f"`ydata` is infinite at {{where}}: make it NaN, and {_OMIT}.")

    parts = 2 if jnp.iscomplexobj(y) else 1
    factor = None if sigma is None else _whitener(sigma, y.shape, kept, parts, dtype)
    kept = None if kept is None else namespace(kept).tile(kept.ravel(), parts)
    values = as_real_vector(y, dtype)
    return treedef.unflatten(columns), y, Observations(values, kept, factor, _size(values, factor))


@contextmanager
def explaining_frames(xdata: Any) -> Iterator[None]:
    """Add to an error that a DataFrame is no DataFrame by the time that the model gets it."""
    try:
        yield
    except (TypeError, AttributeError) as error:
        if not hasattr(xdata, "columns"):
            raise
        raise TypeError(
            f"{error}\n`xdata` is a DataFrame, which reaches `model` as a matrix. To read its "
            "columns as `x['a']`, pass those that you need as a dict: `dict(frame[['a', 'b']])`."
        ) from error


def check_counts(y: Any, sigma: Any) -> None:
    """Refuse data that a Poisson likelihood does not describe."""
    if sigma is not None:
        raise ValueError("`sigma` cannot go with `loss='poisson'`, which sets the variance itself.")
    if jnp.iscomplexobj(y):
        raise TypeError("`loss='poisson'` needs counts, but `ydata` is complex.")
    refuse_where(
        y < 0, "`loss='poisson'` needs counts, but `ydata` is negative at {where}: fit raw counts."
    )


def _size(y: Any, sigma: Any) -> Any:
    deviations = 1 if sigma is None else sigma if sigma.ndim == 1 else sigma.diagonal()
    size = abs(y / deviations).sum() / y.size**0.5
    return jax.lax.stop_gradient(size) if is_traced(size) else size


def is_column(node: Any) -> bool:
    """Say whether a node of `xdata` is one array. A list of lists is; a tuple of them is not."""
    if type(node) is not list:
        return is_number_list(node)
    numbers = [item for item in node if item is not None]
    return not numbers or is_number_list(numbers)


def _mask_of(given: Any, array: Any) -> Any:
    return np.ma.getmaskarray(given) if np.ma.isMaskedArray(given) else np.zeros(array.shape, bool)


def _predictor(given: Any, shape: tuple[int, ...], nan_policy: str, dtype: Any) -> tuple[Any, Any]:
    """Return one array of `xdata` for the model, and the points at which it is missing."""
    if isinstance(given, str) or callable(given):
        return given, None
    x = as_array("xdata", given)
    warn_if_unresolved("xdata", x, dtype)
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return x, None
    x, xp = in_precision(x, dtype), namespace(x)
    gaps = xp.isnan(x)
    if not is_traced(x):
        if nan_policy == "raise":
            refuse_where(gaps & ~_mask_of(given, x), f"`xdata` is NaN at {{where}}: {_OMIT}.")
        if not gaps.any():
            return x, None
    elif nan_policy == "raise":
        return x, None
    size = int(np.prod(shape))
    if x.shape[x.ndim - len(shape) :] == shape:  # SciPy's layout: a row for each predictor
        table, axis = x.reshape(-1, size), 1
    elif x.shape[: len(shape)] == shape:
        table, axis = x.reshape(size, -1), 0
    else:
        refuse_where(gaps, "`xdata` is NaN at {where}, and not shaped like `ydata`: remove it.")
        return x, None
    points = xp.isnan(table).any(axis=1 - axis)
    # The model still runs at an omitted point, so give it values that it is known to take.
    valid = xp.take(table, xp.argmin(points)[None], axis=axis)
    return xp.where(xp.isnan(table), valid, table).reshape(x.shape), points.reshape(shape)


def _whitener(given: Any, shape: tuple[int, ...], kept: Any, parts: int, dtype: Any) -> Any:
    """Return deviations, or a Cholesky factor. Omitted points become independent of the rest."""
    sigma, size = as_array("sigma", given).astype(dtype), int(np.prod(shape))
    xp = namespace(sigma, kept)
    if sigma.shape in (shape, ()):
        sigma = xp.broadcast_to(sigma, shape)
        sigma = sigma if kept is None else xp.where(kept, sigma, 1)
        refuse_where(
            ~(sigma > 0),
            "`sigma` must be positive, and is not at {where}: give that point its real "
            f"uncertainty, or make it NaN in `ydata` and {_OMIT}.",
        )
        return xp.tile(sigma.ravel(), parts)
    if sigma.shape != (size, size):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}: give a scalar, deviations of `ydata`'s shape "
            f"{shape}, or a covariance matrix of shape {(size, size)}."
        )
    if kept is not None:
        sigma = xp.where(xp.outer(kept, kept), sigma, xp.eye(size, dtype=dtype))
    message = "`sigma` is a covariance matrix here, so it must be symmetric and positive definite."
    if not is_traced(sigma):
        refuse_where(~(abs(sigma - sigma.T) <= 1e-4 * abs(sigma).max()), message)
    try:
        factor = xp.linalg.cholesky(sigma)
    except np.linalg.LinAlgError as error:
        raise ValueError(message) from error
    return factor if parts == 1 else xp.kron(xp.eye(parts, dtype=dtype), factor)
