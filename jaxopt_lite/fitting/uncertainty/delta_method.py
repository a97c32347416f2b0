"""The delta method: a function `f` of the parameters has the variance `g' cov g`, `g = df/dx`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lite.fitting.parameters import argument_layout
from jaxopt_lite.fitting.problem import LeastSquares
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.interface.modules import sealed
from jaxopt_lite.linalg.norms import in_range, safe_divide, safe_sqrt, stable_norm
from jaxopt_lite.tracing.program import Program

_SAME = 1e-3  # variances that differ by less than this fraction differ by rounding


class Estimate(NamedTuple):
    """Of one fit: the flat parameters, and their errors with the correlation `C = R R'`.

    `R` stands in for `C` where `has_root` holds.
    """

    x: Array
    stderr: Array
    correlation: Array
    root: Array
    has_root: Array

    @classmethod
    def of(cls, fit: FitResult) -> "Estimate":
        """Read a fit that has a covariance."""
        x = ravel(fit.x, float_type(fit.x))
        cov = jnp.asarray(fit.cov, x.dtype)
        variances, finite = jnp.diagonal(cov), jnp.where(jnp.isfinite(cov), cov, 0)
        errors = safe_sqrt(jnp.diagonal(finite))
        correlation = safe_divide(safe_divide(finite, errors[:, None]), errors[None, :])
        stderr = jnp.where(jnp.isfinite(variances), errors, variances)
        if fit._correlation_root is None or fit._correlation_root.shape != cov.shape:
            return cls(x, stderr, correlation, jnp.zeros_like(cov), jnp.asarray(False))
        # A user may have replaced `cov`, which is then what counts.
        own = ravel(fit.stderr, x.dtype)
        tiny = _SAME**-1 * jnp.finfo(x.dtype).tiny
        has_root = jnp.all(jnp.isclose(own * own, variances, _SAME, tiny))
        root = fit._correlation_root.astype(x.dtype)
        return cls(x, jnp.where(has_root, own, stderr), correlation, root, has_root)

    def error(self, rows: Array) -> Array:
        """Return `sqrt(g' cov g)` for each row `g`."""
        unknown = jnp.isinf(self.stderr)[None, :]
        # The slope in a fixed parameter may be infinite, and so may the error of an unused one.
        varies = ~unknown & (self.stderr != 0)[None, :]
        changes = jnp.where(varies, rows, 0) * jnp.where(varies, self.stderr[None, :], 0)
        scaled, units = in_range(changes)
        squared = units * safe_sqrt(jnp.sum((scaled @ self.correlation) * scaled, axis=1))
        errors = jnp.where(self.has_root, stable_norm(changes @ self.root), squared)
        return jnp.where(jnp.any(unknown & (rows != 0), axis=1), jnp.inf, errors)


def with_errors(function: Program, fit: FitResult) -> tuple[Any, Any]:
    """Return a function of the model's arguments at one fit, and its standard errors."""
    estimate, arguments = Estimate.of(fit), argument_layout(Layout.of(fit.x))
    errors = estimate.error(linearized(function, arguments, estimate.x)[1].T)

    values = function(arguments.unravel(estimate.x))
    return values, shaped_like(values, errors)


def shaped_like(values: Any, errors: Array) -> Any:
    """Undo `as_real_vector`."""

    def shaped(like: Array) -> Array:
        nonlocal errors
        part, errors = jnp.split(errors, [like.size * (1 + jnp.iscomplexobj(like))])
        part = lax.complex(*jnp.split(part, 2)) if jnp.iscomplexobj(like) else part
        return part.reshape(like.shape)

    return jax.tree.map(shaped, values)


def linearized(function: Program, arguments: Layout, x: Array) -> tuple[Array, Array]:
    """Return the values as a real vector, and their derivative in each variable as a row.

    A fit's own Jacobian keeps an infinite slope in one argument out of the others' rows.
    """
    problem = LeastSquares(
        function=function,
        x0=x,
        box=None,
        f_scale=jnp.ones((), x.dtype),
        layout=arguments,
        arguments=arguments,
        loss="linear",
        matrix_free=False,
    )
    values, blocks = problem.jacobian(x)
    return values, jnp.concatenate(blocks)


def variables_of(name: str, x: Any, batch: tuple[int, ...] = ()) -> tuple[Any, Layout]:
    """Return a result's `x` as a tree of arrays, and the layout of one problem's."""
    tree = jax.tree.map(lambda n: sealed(name, n) if callable(n) else n, x, is_leaf=callable)
    layout = Layout.of(tree)
    return tree, Layout(layout.treedef, tuple(shape[len(batch) :] for shape in layout.shapes))


def float_type(x: Any) -> Any:
    """Return the float type of a result's variables."""
    return jax.dtypes.canonicalize_dtype(jax.tree.leaves(x)[0].dtype)


def over_batch(function: Callable[[FitResult], Any], fits: FitResult) -> Any:
    """Apply a function of one fit to each of a batch."""
    for _ in range(jnp.ndim(fits.status)):
        function = jax.vmap(function)
    return function(fits)
