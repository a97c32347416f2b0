"""The profile of one parameter of a fit."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.fitting.uncertainty.deviance import Profile
from jaxopt_lite.fitting.uncertainty.fitted import Fitted, bounds_of, fitted
from jaxopt_lite.fitting.uncertainty.profiles import profile_limits, refit_maxiter
from jaxopt_lite.fitting.uncertainty.quantiles import critical_value
from jaxopt_lite.fitting.uncertainty.results import ProfileResult
from jaxopt_lite.interface.inputs import warn
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.plot.canvas import axes
from jaxopt_lite.tracing.control import full_precision, scan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Fractions of the way to a limit. At the last a parabola is 1.8 times as high as the threshold.
# They crowd at the limit, since from a plateau the profile rises only there.
_CROWD = np.geomspace(1e-6, 0.03, 10)
_FRACTIONS = np.sort(np.r_[np.linspace(0, 1.35, 40), 1 - _CROWD, 1 + _CROWD])
_HEIGHT = 2  # of the picture, in thresholds
_OPEN = 3  # a side with no limit is drawn as if that were this many times the linear one


def profile(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
    parameter: str | int,
    level: float = 0.95,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw how the cost rises as one parameter moves and the others are refitted.

    The height is the statistic of `uncertainty.profile`, and the limits are where it meets the
    threshold. The dotted parabola is what `stderr` implies. A refit that fails leaves a gap.

    Args:
        model: As in `curve_fit`.
        xdata: See `curve_fit`.
        ydata: See `curve_fit`.
        p0: See `curve_fit`.
        parameter: Its name as `print(fit)` shows it, or its position in `fit.cov`.
        level: The confidence level of the threshold.
        ax: Where to draw.
        **options: Any keywords of `curve_fit`.
    """
    found, maxiter = (
        fitted("profile", model, xdata, ydata, p0, level, options),
        refit_maxiter(options),
    )
    fit, problem = found.fit, found.request.problem
    k = _position(parameter, fit._labels())
    if not fit.success:
        raise ValueError(f"The fit from `p0` failed, so it has no profile. {fit.message}")
    if problem.fixed[k]:
        raise ValueError(f"`parameter` {parameter!r} is fixed, so it has no profile.")
    limits = ProfileResult(fit=fit, **profile_limits(found, maxiter))
    if not limits.success:
        warn(limits.message)
    best, stderr, low, high = (
        float(ravel(tree, problem.dtype)[k])
        for tree in (fit.x, fit.stderr, limits.low, limits.high)
    )
    t = float(critical_value(jnp.asarray(found.odds), jnp.asarray(fit.dof), problem.noise))
    usual = t * stderr if 0 < stderr < np.inf else abs(best) or 1
    reach = np.where(np.isfinite([low, high]), [low - best, high - best], [-usual, usual])
    reach *= np.where(np.isfinite([low, high]), 1, _OPEN)
    lower, upper = (float(bound[k]) for bound in bounds_of(found.request))
    paths = np.clip(best + np.outer(reach, _FRACTIONS), lower, upper).astype(problem.dtype)
    heights = np.asarray(_trace(found, np.arange(problem.layout.size) == k, paths, maxiter))
    # Each side ends where it has left the picture: further on there may be a pole.
    is_above = heights > _HEIGHT * t**2
    left, right = np.cumsum(is_above, axis=1) <= is_above
    values, heights = (np.r_[rows[0, left][::-1], rows[1, right]] for rows in (paths, heights))

    ax = axes(ax)
    (line,) = ax.plot(values, heights, label="profile")
    colour = line.get_color()
    if 0 < stderr < np.inf:
        ax.plot(values, ((values - best) / stderr) ** 2, ":", color=colour, label="from stderr")
    ax.axhline(
        t**2, color="0.3", linestyle="--", linewidth=0.8, label=f"{100 * level:g}% threshold"
    )
    if shown := [limit for limit in (low, high) if np.isfinite(limit)]:
        ax.vlines(shown, 0, t**2, color="C3", linewidth=1, label=f"limits {low:.4g}, {high:.4g}")
    ax.plot(best, 0, "o", color=colour, clip_on=False)
    ax.set_ylim(1.1 * np.nanmin(heights, initial=0) - 0.05 * t**2, _HEIGHT * t**2)
    ax.set(xlabel=fit._labels()[k], ylabel="rise of chi-square / noise variance")
    ax.legend(loc="upper center")
    return ax


def _position(parameter: Any, labels: list[str]) -> int:
    if isinstance(parameter, str) and parameter in labels:
        return labels.index(parameter)
    if isinstance(parameter, numbers.Integral) and -len(labels) <= int(parameter) < len(labels):
        return int(parameter) % len(labels)
    raise ValueError(f"`parameter` must be one of {labels} or its position, not {parameter!r}.")


@partial(jax.jit, static_argnums=3)
@full_precision
def _trace(found: Fitted, held: Array, paths: Array, maxiter: int) -> Array:
    """Return the statistic along each row of `paths`. Each refit starts from the one before."""
    best, dof = ravel(found.fit.x, paths.dtype), jnp.asarray(found.fit.dof)
    origin = Profile.of(found.request, best, dof)

    def visit(start: Array, value: Array) -> tuple[Array, Array]:
        refit = origin.holding(held, value, start).solve(tol=found.tol, maxiter=maxiter)
        x = ravel(refit.x, paths.dtype)
        height = jnp.where(refit.success, origin.deviance(x), jnp.nan)
        return jnp.where(refit.success, x, start), height

    return jax.vmap(lambda path: scan(visit, best, path)[1])(paths)
