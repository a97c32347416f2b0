"""Interpolation by radial basis functions."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.global_search.models.data import (
    Frame,
    as_samples,
    require_dense,
    require_samples,
    squared_distances,
)
from jaxopt_lite.global_search.models.polynomial import terms
from jaxopt_lite.interface.inputs import is_traced, require_choice
from jaxopt_lite.linalg.norms import safe_sqrt
from jaxopt_lite.tracing.control import full_precision

# Functions of r^2, each with the sign that makes it positive definite beside a linear polynomial.
_KERNELS = {
    "linear": lambda squared: -safe_sqrt(squared),
    "thin-plate": lambda squared: squared * jnp.log(jnp.where(squared > 0, squared, 1)) / 2,
    "gaussian": lambda squared: jnp.exp(-squared),
}
_SPACINGS = 2.0  # the default width of a Gaussian: wider is more accurate, and nearer to singular


@register_dataclass
@dataclass(frozen=True, eq=False)
class RadialBasisModel:
    """A fitted sum of radial functions. Call it at a point, or at an array of points."""

    frame: Frame
    centres: Array
    width: Array
    weights: Array
    kernel: str = field(metadata={"static": True})

    def __call__(self, x: Any) -> Array:
        """Return the prediction."""
        return self.frame.apply(
            lambda rows: _basis(rows, self.centres, self.width, self.kernel) @ self.weights, x
        )


def radial_basis(
    x: Any, y: Any, *, kernel: str = "thin-plate", width: Any = None
) -> RadialBasisModel:
    """Interpolate by a function of the distance `r` to each point, plus a linear polynomial.

    Distances are measured with each variable's sampled range as its unit. Pick it for exact values
    at scattered points: it has nothing to tune, and costs one linear solve.

    Args:
        x: The points, as `(m, n)`, or `(m,)` for one variable. `m` is from `n + 1` to 10,000.
        y: Their values.
        kernel: "linear" is `r`, "thin-plate" is `r**2 log r`, and "gaussian" is
            `exp(-(r / width)**2)`.
        width: The Gaussian's; by default twice the spacing of an even design, `2 / m**(1 / n)`.

    Examples:
        >>> import jaxopt_lite as jl
        >>> model = jl.surrogate.radial_basis([0, 1, 2], [0, 4, 2], kernel="linear")
        >>> print(f"{model(1.0):.2f} {model(1.5):.2f}")
        4.00 3.00

    References:
        M. D. Buhmann, Radial Basis Functions, Cambridge University Press, 2003.
    """
    x, y = as_samples(x, y)
    require_choice("kernel", kernel, _KERNELS)
    n = x.size // len(x)
    require_samples(x, n + 1, f"a radial basis in {n} variables")
    require_dense(x)
    if width is None:
        width = _SPACINGS / len(x) ** (1 / n) if kernel == "gaussian" else 1.0
    elif kernel != "gaussian":
        raise ValueError(f"`width` has no effect on `kernel` {kernel!r}: leave it out.")
    elif jnp.ndim(width) != 0 or not (is_traced(width) or 0 < width < math.inf):
        raise ValueError(f"`width` must be one positive, finite number, not {width!r}.")
    return _fit(x, y, width, kernel)


def _basis(rows: Array, centres: Array, width: Array, kernel: str) -> Array:
    radial = _KERNELS[kernel](squared_distances(rows, centres) / width**2)
    return jnp.concatenate([radial, terms(rows, 1)], axis=1)


@partial(jax.jit, static_argnums=3)
@full_precision
def _fit(x: Array, y: Array, width: Any, kernel: str) -> RadialBasisModel:
    """Match the values, with radial weights that are orthogonal to the polynomial's terms."""
    frame, width, m = Frame.around(x), jnp.asarray(width, y.dtype), len(y)
    centres = frame.rows(x)
    basis = _basis(centres, centres, width, kernel)
    tail = basis.shape[1] - m
    matrix = jnp.concatenate([basis, jnp.pad(basis[:, m:].T, ((0, 0), (0, tail)))])
    # A ridge of the size of rounding admits repeated points, and points that lie in a plane.
    ridge = jnp.finfo(y.dtype).eps * jnp.linalg.norm(basis[:, :m], ord=1)
    signs = jnp.where(jnp.arange(m + tail) < m, ridge, -ridge)
    weights = jnp.linalg.solve(matrix + jnp.diag(signs), jnp.pad(y - y.mean(), (0, tail)))
    return RadialBasisModel(frame, centres, width, weights.at[m].add(y.mean()), kernel)
