"""`covariance`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.backends.lanewise import lanewise
from jaxopt_lite.core.sensitivity import gated
from jaxopt_lite.core.tolerances import ROUNDINGS, precision
from jaxopt_lite.fitting.covariance import Spread
from jaxopt_lite.fitting.losses import ROBUST, robust, robust_curvature
from jaxopt_lite.fitting.method import fits_densely
from jaxopt_lite.fitting.problem import as_real_vector
from jaxopt_lite.fitting.results import FitResult, LeastSquaresResult
from jaxopt_lite.fitting.uncertainty.delta_method import float_type, linearized, variables_of
from jaxopt_lite.fitting.uncertainty.information import inverse_information
from jaxopt_lite.interface.bounds import Box
from jaxopt_lite.interface.inputs import (
    as_arguments,
    is_traced,
    require_callable,
    with_arguments,
)
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.interface.result import Result
from jaxopt_lite.linalg.gram_schmidt import normalised_factor
from jaxopt_lite.linalg.norms import safe_sqrt, stable_norm
from jaxopt_lite.minimization.request import split_output
from jaxopt_lite.minimization.results import MinimizeResult
from jaxopt_lite.tracing.control import full_precision
from jaxopt_lite.tracing.program import Program, trace

_SAME = 0.01  # residuals whose norms differ by less than this fraction give the same errors


def covariance(
    fun: Callable[..., Any], result: Result, args: Any = (), *, absolute_sigma: bool = False
) -> tuple[Array, Any]:
    """Return the covariance and the standard errors of the variables of a solve.

    For `least_squares` it is `s^2 (J'J)^-1` with `s^2 = 2 cost / dof`, and the solve's loss and
    bounds count as they do in `curve_fit`. For `minimize`, `fun` must be a negative log-likelihood,
    and it is the inverse of the Hessian in the variables that no bound holds; the others get 0.
    A result with `eq` or `leq` is refused.

    A variable along which the curvature is zero or negative gets an infinite error, row and
    column. All is NaN if the solve failed. If `result.x` is not the minimum of this `fun`, that is
    an error, or NaN under `jit`.

    Args:
        fun: As given to the solve, with its auxiliary output if it has one.
        result: One result of `least_squares` or `minimize`. For a batch, use `jax.vmap`.
        args: As given to the solve.
        absolute_sigma: Whether the residuals are in units of their known deviation, so `s = 1`.

    Returns:
        `cov`, in the order of `jax.tree.leaves(result.x)`, and `stderr`, shaped like `result.x`.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> waits = jnp.array([0.1, 0.3, 0.7, 0.9])
        >>> unlikelihood = lambda rate: jnp.sum(rate * waits - jnp.log(rate))
        >>> result = jl.minimize(unlikelihood, 1.0)
        >>> cov, stderr = jl.uncertainty.covariance(unlikelihood, result)
        >>> print(f"{result.x:.2f} {stderr:.2f}")
        2.00 1.00
    """
    require_callable("fun", fun)
    _check(result)
    x, layout = variables_of("result.x", result.x)
    example, bound = np.zeros(layout.size, float_type(x)), with_arguments(fun, as_arguments(args))
    arrays = replace(result, x=x, history=None)
    if isinstance(arrays, LeastSquaresResult):
        function = _residuals(bound, arrays, layout, example)
    else:
        function = _objective(fun, as_arguments(args), layout, example)
        arrays = replace(arrays, aux=None)  # type: ignore[call-arg]
    cov, stderr, is_foreign = _covariance(function, arrays, bool(absolute_sigma))
    if not is_traced(is_foreign) and is_foreign:
        raise ValueError(
            "`result` is not the minimum of this `fun` with these `args`: pass those of the solve. "
            "If they are, it has a `prox` term or a loose `tol`, or it has a robust loss and comes "
            "from an earlier version: solve again."
        )
    return cov, stderr


def _check(result: Any) -> None:
    if isinstance(result, FitResult):
        raise TypeError("`result` is a fit, which has its covariance: read `cov` and `stderr`.")
    if not isinstance(result, LeastSquaresResult | MinimizeResult):
        raise TypeError(
            f"`result` must come from `least_squares` or `minimize`, not be a "
            f"{type(result).__name__}."
        )
    if np.ndim(result.status):
        raise ValueError(
            "`result` is a batch: map `covariance` over it and its `args` with `jax.vmap`."
        )
    multipliers = getattr(result, "multipliers", None)
    if multipliers is not None and any(map(np.size, jax.tree.leaves(multipliers[:2]))):
        raise ValueError(
            "`result` has `eq` or `leq`, whose gradients `covariance` does not know: eliminate "
            "them, or use `curve_fit`, whose `cov` respects its constraints."
        )


def _residuals(fun: Callable[[Any], Any], result: Result, layout: Layout, example: Any) -> Program:
    function = trace(
        "fun", lambda x: as_real_vector(fun(x), example.dtype), layout.unravel(example)
    )
    expected = sum(a.size * (1 + jnp.iscomplexobj(a)) for a in jax.tree.leaves(result.fun))
    if function.output.size != expected:
        raise ValueError(
            f"`fun` returns {function.output.size} residuals, but `result` has {expected}: pass "
            "the `fun` and the `args` of the solve."
        )
    _require_dense(layout.size, expected)
    return function


def _objective(
    fun: Callable[..., Any], args: tuple[Any, ...], layout: Layout, example: Any
) -> Program:
    def value(x: Array) -> Array:
        output = fun(layout.unravel(x), *args)
        return split_output(output, type(output) in (tuple, list) and len(output) == 2, x.dtype)[0]

    _require_dense(layout.size, layout.size)
    return trace("fun", value, example)


def _require_dense(variables: int, rows: int) -> None:
    if not fits_densely(variables, rows):
        raise ValueError(
            f"`result` needs a dense matrix of {rows:,} by {variables:,}, which is too large: "
            "solve again for only the variables of interest, with the others as `args`."
        )


@partial(jax.jit, static_argnums=2)
@full_precision
def _covariance(function: Program, result: Any, absolute_sigma: bool) -> tuple[Array, Any, Array]:
    return lanewise(partial(_of_one, absolute_sigma), function, result)


def _of_one(absolute_sigma: bool, function: Program, result: Any) -> tuple[Array, Any, Array]:
    """Return `cov`, `stderr`, and whether a converged result does not belong to the function."""
    function, result = gated((function, result), result.success)
    x = ravel(result.x, float_type(result.x))
    if isinstance(result, LeastSquaresResult):
        cov, stderr, belongs = _gauss_newton(function, x, result, absolute_sigma)
    else:
        cov, stderr, belongs = inverse_information(function, x, _held(result, x))
    cov, stderr = (jnp.where(result.success & belongs, a, jnp.nan) for a in (cov, stderr))
    return cov, Layout.of(result.x).unravel(stderr), result.success & ~belongs


def _held(result: MinimizeResult, x: Array) -> Array:
    """Mark the variables that a bound holds."""
    if result.multipliers is None or result.multipliers.lower is None:
        return jnp.zeros(x.shape, bool)
    return (ravel(result.multipliers.lower, x.dtype) + ravel(result.multipliers.upper, x.dtype)) > 0


def _gauss_newton(
    function: Program, x: Array, result: LeastSquaresResult, absolute_sigma: bool
) -> tuple[Array, Array, Array]:
    """Return `s^2 (J'J)^-1`, the errors, and whether the result has this function's cost."""
    residuals, rows = linearized(function, Layout.of(result.x), x)
    # The rounding of `x` alone changes the residuals by this much.
    rounding = ROUNDINGS * precision(x) * jnp.nansum(stable_norm(rows) * jnp.abs(x))
    scatter, weights = stable_norm(residuals), jnp.ones_like(residuals)
    if result._loss is not None and result._f_scale is not None:
        for code, loss in enumerate(ROBUST, start=1):
            chosen = result._loss == code
            r, scale = jnp.where(chosen, residuals, 0), result._f_scale
            cost: Any = robust(loss, r, scale).cost
            scatter = jnp.where(chosen, scale * safe_sqrt(2 * cost), scatter)
            weights = jnp.where(chosen, robust_curvature(loss, r, scale), weights)
    fixed = jnp.zeros(x.shape, bool) if result._fixed is None else result._fixed
    rows = jnp.where(fixed[:, None], 0, rows * weights[None, :])
    factor, norms = normalised_factor(jnp.concatenate([rows, residuals[None]]), unroll=False)
    box = Box(jnp.zeros_like(x), jnp.where(fixed, 0, jnp.full_like(x, jnp.inf)))
    dof = (residuals.size - jnp.sum(~fixed)).astype(x.dtype)
    estimated = jnp.where(dof > 0, scatter / jnp.sqrt(jnp.maximum(dof, 1)), jnp.inf)
    deviation = jnp.ones_like(estimated) if absolute_sigma else estimated
    cov, stderr = Spread.of(factor, norms[:-1], box, scatter).covariance(deviation)
    # Only a result that does not say its loss needs `cost`, which leaves the dtype's range first.
    recorded = stable_norm(as_real_vector(result.fun, x.dtype))
    recorded = safe_sqrt(2 * result.cost) if result._loss is None else recorded
    error = jnp.abs(stable_norm(residuals) - recorded)
    return cov, stderr, ~(error > _SAME * recorded + rounding)
