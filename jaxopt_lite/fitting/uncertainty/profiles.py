"""`profile`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.backends.lanewise import lanewise
from jaxopt_lite.core.driver import checked_maxiter
from jaxopt_lite.fitting.uncertainty.deviance import Profile
from jaxopt_lite.fitting.uncertainty.fitted import Fitted, bounds_of, fitted, presented
from jaxopt_lite.fitting.uncertainty.limits import Equation, Query, as_root, find_limit
from jaxopt_lite.fitting.uncertainty.quantiles import critical_value
from jaxopt_lite.fitting.uncertainty.results import ProfileResult, Reason
from jaxopt_lite.fitting.uncertainty.search import Ending, Side
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.interface.status import first_status
from jaxopt_lite.tracing.control import full_precision

# A warm refit that needs more is lost, and the search does better to take a shorter step.
_REFIT_MAXITER = 200
_SIGNS = np.array([-1, 1])


def profile(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
    level: Any = 0.95,
    **options: Any,
) -> ProfileResult:
    """Fit, and find how far each parameter can move before the refitted cost is too high.

    A limit is the value `v` of a parameter at which, with the others refitted,

        2 (cost(v) - cost) / s^2 = t^2.

    Where the noise is estimated, `s^2 = 2 cost / dof` and `t` is Student's quantile: the F test of
    lmfit's `conf_interval`. With `absolute_sigma` or `loss="poisson"`, `s = 1` and `t` is the
    normal quantile: the likelihood-ratio test.

    A limit that the data do not set is infinite, or the bound. One that cannot be trusted is NaN,
    and `message` says why. Limits have implicit derivatives; an infinite or NaN one has zero, and
    so has one where `eq` or `leq` end the profile.

    Args:
        model: As in `curve_fit`.
        xdata: See `curve_fit`.
        ydata: See `curve_fit`.
        p0: See `curve_fit`.
        level: The probability that a parameter's interval holds its true value.
        **options: Any keywords of `curve_fit`. `tol` and `maxiter` also apply to each refit.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> def decay(t, height, rate):
        ...     return height * jnp.exp(-rate * t)
        >>> t, y = jnp.arange(6.0), jnp.array([2.1, 0.9, 0.6, 0.1, 0.2, 0.0])
        >>> found = jl.uncertainty.profile(decay, t, y, {"height": 1, "rate": 1})
        >>> print(*(f"{p['rate']:.2f}" for p in (found.low, found.fit.x, found.high)))
        0.56 0.75 1.03

    References:
        D. M. Bates and D. G. Watts, Nonlinear Regression Analysis and Its Applications, 1988,
        section 6.1.
    """
    found = fitted("profile", model, xdata, ydata, p0, level, options)
    limits = profile_limits(found, refit_maxiter(options))
    return presented(ProfileResult(fit=found.fit, **limits))


def refit_maxiter(options: dict[str, Any]) -> int:
    """Return the iteration limit of each refit."""
    return _REFIT_MAXITER if options.get("maxiter") is None else checked_maxiter(options["maxiter"])


@partial(jax.jit, static_argnums=1)
@full_precision
def profile_limits(found: Fitted, maxiter: int) -> dict[str, Any]:
    """Return the fields of a `ProfileResult`, apart from the fit."""
    request, fit, problem = found.request, found.fit, found.request.problem
    if fit.stderr is None:
        raise ValueError(
            "`p0` and `ydata` make a fit too large for a dense Jacobian, which `profile` needs: "
            "use `bootstrap`."
        )
    best, stderr = ravel(fit.x, problem.dtype), ravel(fit.stderr, problem.dtype)
    dof = jnp.asarray(fit.dof)
    threshold = lanewise(partial(critical_value, noise=problem.noise), found.odds, dof)
    equation = Equation(request, best, dof, threshold)
    origin, sides = lanewise(_sides, lax.stop_gradient(equation))
    usable = fit.success & jnp.isfinite(threshold)
    # Where rounding drowns the noise, the model is linear across the interval.
    resolved = (origin.deviation < jnp.inf) & (sides.rounding < threshold / 4)

    def limit(side: Side) -> tuple[Array, Array]:
        reached = find_limit(Query(origin, side, found.tol, usable & resolved), maxiter)
        return as_root(maxiter, equation, reached, side.held, found.tol), reached.ending

    axes = Side(0, 0, 0, 0, 0, 0, None, None)  # type: ignore[arg-type]
    values, endings = (part.reshape(2, -1) for part in jax.vmap(limit, (axes,))(sides))

    box, signs = bounds_of(request), _SIGNS.astype(best.dtype)[:, None]
    known = usable & jnp.isfinite(stderr)
    width = jnp.where(known, threshold * jnp.where(known, stderr, 0), jnp.inf)
    linear = jax.vmap(box.project)(best[None, :] + signs * width[None, :])
    values = jnp.where(endings == Ending.OPEN.value, jnp.stack(box), values)
    values = jnp.where(resolved, values, linear)
    failed, is_local = endings == Ending.FAILED.value, jnp.any(endings == Ending.LOWER.value)
    low, high = jnp.where(usable & ~is_local & ~failed, values, jnp.nan)
    reason = first_status(
        (~fit.success, Reason.FIT_FAILED),
        (~usable, Reason.INVALID_LEVEL),
        (is_local, Reason.LOWER_MINIMUM),
        (jnp.any(failed), Reason.REFIT_FAILED),
        (True, Reason.FOUND),
    )
    limits = {"low": problem.unravel(low), "high": problem.unravel(high)}
    return limits | {"level": found.level, "_reason": reason}


def _sides(equation: Equation) -> tuple[Profile, Side]:
    """Return the profile, and a row for each lower limit and then for each upper one."""
    request, best, dof, threshold = equation
    origin, box = Profile.of(request, best, dof), bounds_of(request)
    lengths, tangents = origin.linearized()
    return origin, Side(
        held=jnp.tile(jnp.eye(best.size, dtype=bool), (2, 1)),
        sign=jnp.repeat(_SIGNS.astype(best.dtype), best.size),
        origin=jnp.concatenate([-best, best]),
        bound=jnp.concatenate([-box.lower, box.upper]),
        step=jnp.tile(threshold * lengths, 2),
        tangent=jnp.concatenate([-tangents, tangents]),
        threshold=threshold,
        rounding=origin.rounding(best),
    )
