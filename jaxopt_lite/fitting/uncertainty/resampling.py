"""`bootstrap`."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.sensitivity import gated
from jaxopt_lite.fitting.uncertainty.fitted import Fitted, bounds_of, fitted, presented
from jaxopt_lite.fitting.uncertainty.results import BootstrapResult, Reason
from jaxopt_lite.fitting.uncertainty.simulation import simulate
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.interface.status import first_status
from jaxopt_lite.tracing.control import full_precision, scan

# So many simulated curves of each fit are in memory at once: enough to fill the vectors of a few
# cores, and fewer where that would be more than `_POINTS_AT_ONCE`.
_CURVES_AT_ONCE, _POINTS_AT_ONCE = 64, 2**20


def bootstrap(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
    key: Array,
    samples: int = 1000,
    level: Any = 0.95,
    **options: Any,
) -> BootstrapResult:
    """Fit, refit to many simulated sets of data, and take percentiles of the parameters.

    Each set is the fitted curve plus residuals drawn with replacement, in units of `sigma` and
    times `sqrt(points / dof)`. With `absolute_sigma` the noise is normal, and with `loss="poisson"`
    the counts are drawn anew. The limits are the quantiles `(1 - level) / 2` and `(1 + level) / 2`.

    Refits that fail are left out, and if most do the limits are NaN. A parameter with an infinite
    `stderr` has infinite limits, or its bounds. The derivative is that of the limits for this
    `key`; for Poisson counts there is none, and asking for it is an error.

    Args:
        model: As in `curve_fit`.
        xdata: See `curve_fit`.
        ydata: See `curve_fit`.
        p0: See `curve_fit`.
        key: A `jax.random` key.
        samples: The number of refits.
        level: The probability that a parameter's interval should hold its true value.
        **options: Any keywords of `curve_fit`. `tol` and `maxiter` also apply to each refit.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> x = jnp.linspace(0, 1, 50)
        >>> y = 2 * x + 0.3 * jnp.sin(1e3 * x)
        >>> line = lambda x, slope: slope * x
        >>> found = jl.uncertainty.bootstrap(line, x, y, [1.0], key=jax.random.key(0))
        >>> print(f"{found.low[0]:.1f} {found.high[0]:.1f}", found.replicates.shape)
        1.9 2.1 (1000, 1)

    References:
        A. C. Davison and D. V. Hinkley, Bootstrap Methods and their Application, 1997, chapter 6.
    """
    _check(key, samples)
    found = fitted("bootstrap", model, xdata, ydata, p0, level, options)
    limits = _percentiles(found, key, int(samples), options.get("maxiter"))
    return presented(BootstrapResult(fit=found.fit, **limits))


def _check(key: Any, samples: Any) -> None:
    dtype = getattr(key, "dtype", None)
    is_typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (key.ndim == 0 if is_typed else dtype == jnp.uint32 and key.ndim == 1):
        raise TypeError(f"`key` must be one JAX key, such as `jax.random.key(0)`, not {key!r}.")
    if not isinstance(samples, numbers.Integral) or int(samples) < 2:
        raise ValueError(
            f"`samples` must be a Python integer, 2 or more and static under `jit`: got {samples}."
        )


@partial(jax.jit, static_argnums=(2, 3))
@full_precision
def _percentiles(found: Fitted, key: Array, samples: int, maxiter: int | None) -> dict[str, Any]:
    fit, problem, box = found.fit, found.request.problem, bounds_of(found.request)
    replicates = _replicates(found, key, samples, maxiter)
    failures = jnp.sum(jnp.isnan(replicates[:, 0]), dtype=jnp.int32)
    reason = first_status(
        (~fit.success, Reason.FIT_FAILED),
        (jnp.isnan(found.odds), Reason.INVALID_LEVEL),
        (2 * failures > samples, Reason.REFIT_FAILED),
        (True, Reason.FOUND),
    )
    tail = jnp.where(reason == Reason.FOUND.value, 0.5 / (1 + found.odds), 0)
    limits = jnp.nanquantile(replicates, jnp.stack([tail, 1 - tail]), axis=0)
    # Refits leave an unidentified parameter near its start, which would look like certainty.
    unknown = jnp.isinf(ravel(fit._noise if fit.stderr is None else fit.stderr, problem.dtype))
    limits = jnp.where((unknown | problem.fixed)[None, :], jnp.stack(box), limits)
    low, high = jnp.where(reason == Reason.FOUND.value, jax.vmap(box.project)(limits), jnp.nan)
    flat = {"low": low, "high": high, "replicates": replicates}
    shaped = {name: problem.unravel(value) for name, value in flat.items()}
    return shaped | {"failures": failures, "level": found.level, "_reason": reason}


def _replicates(found: Fitted, key: Array, samples: int, maxiter: int | None) -> Array:
    """Return the parameters of each refit as a row, which is NaN if it failed."""
    problem, fit = gated((found.request.problem, found.fit), found.fit.success)

    def refit(key: Array) -> Array:
        simulated = simulate(problem, fit, key)
        # A start of NaN ends a refit at once.
        simulated = replace(simulated, x0=jnp.where(fit.success, simulated.x0, jnp.nan))
        result = replace(found.request, problem=simulated).solve(tol=found.tol, maxiter=maxiter)
        return jnp.where(result.success, ravel(result.x, problem.dtype), jnp.nan)

    width = max(1, min(samples, _CURVES_AT_ONCE, _POINTS_AT_ONCE // problem.data.y.size))
    keys = jax.random.split(key, (-(-samples // width), width))
    rows = scan(lambda _, keys: (None, jax.checkpoint(jax.vmap(refit))(keys)), None, keys)[1]
    return rows.reshape(-1, problem.layout.size)[:samples]
