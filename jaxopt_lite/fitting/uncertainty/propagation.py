"""`propagate` and `band`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.backends.lanewise import lanewise
from jaxopt_lite.core.sensitivity import gated
from jaxopt_lite.fitting.global_analysis.results import GlobalFitResult
from jaxopt_lite.fitting.parameters import argument_layout, call, check_signature
from jaxopt_lite.fitting.prediction import on_device, trace_model
from jaxopt_lite.fitting.problem import in_precision
from jaxopt_lite.fitting.results import NO_COVARIANCE, FitResult
from jaxopt_lite.fitting.statistics import Noise
from jaxopt_lite.fitting.uncertainty.across_curves import with_global_errors
from jaxopt_lite.fitting.uncertainty.calls import call_on
from jaxopt_lite.fitting.uncertainty.delta_method import (
    float_type,
    over_batch,
    variables_of,
    with_errors,
)
from jaxopt_lite.fitting.uncertainty.quantiles import critical_value, odds_of
from jaxopt_lite.interface.inputs import as_array, is_number_list, require_callable
from jaxopt_lite.interface.layout import Layout, ravel
from jaxopt_lite.linalg.norms import safe_sqrt, stable_norm
from jaxopt_lite.tracing.control import full_precision
from jaxopt_lite.tracing.manual_axes import unsplit
from jaxopt_lite.tracing.program import Program, trace


def propagate(function: Callable[..., Any], fit: FitResult) -> tuple[Any, Any]:
    """Return a function of the fitted parameters, and its standard error `sqrt(g' cov g)`.

    `g` is the function's gradient, so the error is right where the function is nearly linear
    within the parameters' errors. It is infinite if the function depends on a parameter that is
    not identified, and NaN if the fit failed. That of a complex value holds the errors of its two
    parts.

    Args:
        function: Returns any pytree of arrays. It takes the parameters as the model does without
            `xdata`, or only some keys of a dict, or all of `fit.x` as its one argument.
        fit: A result of `curve_fit` or `global_fit`, or a batch of them.

    Returns:
        The values and their standard errors, in the structure that `function` returns.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> def decay(t, height, rate):
        ...     return height * jnp.exp(-rate * t)
        >>> t, y = jnp.arange(6.0), jnp.array([2.1, 0.9, 0.6, 0.1, 0.2, 0.0])
        >>> fit = jl.curve_fit(decay, t, y, {"height": 1, "rate": 1})
        >>> half_life, error = jl.uncertainty.propagate(lambda rate: jnp.log(2) / rate, fit)
        >>> print(f"{half_life:.2f} {error:.2f}")
        0.92 0.10
    """
    require_callable("function", function)
    arrays, layout, example = _checked(fit)

    def derived(parameters: Any) -> Any:
        output = call_on(function, layout, fit._names, parameters)
        if output is None:
            raise TypeError("`function` returned None: check its `return`.")
        return jax.tree.map(partial(_inexact, dtype=example.dtype), output)

    return _propagate(trace("function", derived, argument_layout(layout).unravel(example)), arrays)


def band(
    model: Callable[..., Any],
    xdata: Any,
    fit: FitResult,
    *,
    level: Any = 0.95,
    prediction: bool = False,
) -> tuple[Array, Array]:
    """Return the edges `model -+ t sqrt(g' cov g)` of the fitted curve's confidence band.

    `g` is the model's gradient in the parameters. `t` is Student's quantile where the noise is
    estimated, as in lmfit's `eval_uncertainty`, and the normal one where it is known. The band
    holds at each point by itself. It is NaN if the fit failed. A complex band holds the edges of
    the two parts.

    Args:
        model: As given to `curve_fit`.
        xdata: Where to evaluate it: any points, in the structure that the model takes.
        fit: A result of `curve_fit`, or a batch of them, which then share `xdata`. That of
            `global_fit` gives a band for each curve.
        level: The probability that the band holds the true curve at a given point.
        prediction: Whether it is to hold a new measurement instead. That adds the variance of
            one: its mean over the fitted points, or for Poisson counts the model's value.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> line = lambda x, slope, offset: slope * x + offset
        >>> fit = jl.curve_fit(line, jnp.arange(5.0), jnp.array([0.1, 0.9, 2.2, 2.8, 4.0]), [1, 0])
        >>> low, high = jl.uncertainty.band(line, 2.0, fit)
        >>> print(f"{low:.2f} {high:.2f}")
        1.75 2.25
    """
    require_callable("model", model)
    fit = fit.curves if isinstance(fit, GlobalFitResult) else fit
    arrays, layout, example = _checked(fit)
    odds = odds_of(level, example.dtype)
    if fit.dof is None:
        raise ValueError(
            "`fit` comes from an earlier version, which did not record its noise: fit again, or "
            "take the curve's standard error from `propagate`."
        )
    return _band(_curve(model, xdata, layout, example), arrays, odds, bool(prediction))


def curve_with_errors(model: Callable[..., Any], xdata: Any, fit: FitResult) -> tuple[Array, Array]:
    """Return the curve of one fit, converged or not, and its error: infinite without `cov`."""
    x, layout = variables_of("fit.x", fit.x)
    best = ravel(x, float_type(x))
    curve = _curve(model, xdata, layout, best)
    if fit.cov is None:
        values = curve(argument_layout(layout).unravel(best))
        return values, jnp.full_like(values, jnp.inf)
    return _with_errors(curve, _checked(fit)[0])


def _checked(fit: Any) -> tuple[FitResult, Layout, Any]:
    """Return the fit with only arrays as leaves, its layout, and a flat vector of parameters."""
    if not isinstance(fit, FitResult):
        raise TypeError(
            f"`fit` must be a result of `curve_fit`, not a {type(fit).__name__}. That of `profile` "
            "or `bootstrap` has it as `.fit`; for other results see `covariance`."
        )
    if fit.cov is None:
        raise ValueError(f"`fit` has no `cov`. {NO_COVARIANCE}")
    fit = unsplit(fit) if isinstance(fit, GlobalFitResult) else fit
    x, layout = variables_of("fit.x", fit.x, np.shape(fit.status))
    expected = (*np.shape(fit.status), layout.size, layout.size)
    if fit.cov.shape != expected and not isinstance(fit, GlobalFitResult):
        raise ValueError(f"`fit.cov` has shape {fit.cov.shape}, where `fit.x` needs {expected}.")
    return replace(fit, x=x, history=None), layout, np.zeros(layout.size, float_type(x))


def _curve(model: Callable[..., Any], xdata: Any, layout: Layout, example: Any) -> Program:
    """Trace the model as a function of its parameters, with `xdata` as a fit passes it."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, str) or callable(leaf):
            return leaf
        array = as_array("xdata", leaf)
        is_float = jnp.issubdtype(array.dtype, jnp.inexact)
        return in_precision(array, example.dtype) if is_float else array

    x = jax.tree.map(convert, xdata, is_leaf=is_number_list)
    arguments = argument_layout(layout).unravel(example)
    check_signature(model, arguments)

    def predict(parameters: Any, integers: Any) -> Array:
        values = call(model, on_device(x, integers), parameters)
        if values is None:
            raise TypeError("`model` returned None: check its `return`.")
        values = _inexact(values, example.dtype)
        return values if values.ndim else jnp.broadcast_to(values, getattr(x, "shape", ()))

    try:
        return trace_model(predict, arguments, x, example.dtype)
    except (TypeError, ValueError, IndexError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        shapes = jax.tree.map(np.shape, x)
        raise kind(f"`model` fails on `xdata` of shape {shapes}: {error}") from error


def _inexact(value: Any, dtype: Any) -> Array:
    return in_precision(jnp.asarray(value), dtype)


_with_errors = jax.jit(full_precision(with_errors))


@jax.jit
@full_precision
def _propagate(function: Program, fits: FitResult) -> tuple[Any, Any]:
    return over_batch(partial(lanewise, _if_converged, function), fits)


def _if_converged(function: Program, fit: FitResult) -> tuple[Any, Any]:
    errors_of: Any = with_global_errors if isinstance(fit, GlobalFitResult) else with_errors
    values, errors = errors_of(*gated((function, fit), fit.success))
    return values, jax.tree.map(lambda error: jnp.where(fit.success, error, jnp.nan), errors)


@partial(jax.jit, static_argnums=3)
@full_precision
def _band(curve: Program, fits: FitResult, odds: Array, prediction: bool) -> tuple[Array, Array]:
    return over_batch(partial(lanewise, partial(_edges, prediction), curve, odds), fits)


def _edges(prediction: bool, curve: Program, odds: Array, fit: Any) -> tuple[Array, Array]:
    values, errors = _if_converged(curve, fit)
    t = critical_value(odds, fit.dof, fit._noise_kind)
    are_counts = fit._noise_kind == Noise.POISSON.value

    def edges(values: Array, errors: Array) -> Array:
        noise = jnp.where(are_counts, safe_sqrt(values), fit._noise) if prediction else 0 * t
        parts = jnp.stack(jnp.broadcast_arrays(errors, noise), axis=-1)
        finite = jnp.isfinite(parts)
        width = t * stable_norm(jnp.where(finite, parts, 0))
        width = jnp.where(finite.all(axis=-1), width, lax.stop_gradient(t * parts.sum(axis=-1)))
        low = values - width
        return jnp.stack([jnp.where(prediction & are_counts & (low < 0), 0, low), values + width])

    if jnp.iscomplexobj(values):
        errors = jnp.where(fit.success, errors, complex(np.nan, np.nan))
        low, high = lax.complex(edges(values.real, errors.real), edges(values.imag, errors.imag))
    else:
        low, high = edges(values, errors)
    return low, high
