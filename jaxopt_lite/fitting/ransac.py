"""Random sample consensus: a curve fit that survives a majority of outliers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.method import Method
from jaxopt_lite.fitting.curve_problem import CurveFit
from jaxopt_lite.fitting.request import pose
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import as_array, is_traced, refuse_where
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.interface.status import Status, has_solution
from jaxopt_lite.tracing.control import fori_loop

_MAX_WORK = 2**28  # trials times points: a mask and the errors of each trial are in memory at once
_SAMPLE_MAXITER = 50  # a clean sample is fitted in far fewer steps
_REFITS = 3


@register_dataclass
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RansacResult(FitResult):
    """The `FitResult` of the consensus.

    Attributes:
        inliers: Which points were fitted, shaped like `ydata`.
    """

    inliers: Array


@entry_point
def ransac(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any,
    *,
    threshold: Any,
    key: Array,
    sample_size: int | None = None,
    inlier_share: float = 0.5,
    confidence: float = 0.999,
    lower: Any = None,
    upper: Any = None,
    nan_policy: str = "raise",
    fixed: Any = None,
    method: str | Method | None = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    verbose: bool = False,
) -> RansacResult:
    """Fit minimal random samples, take the one that most points agree with, and refit to those.

    Pick it over a robust loss when outliers are so many that no start is near the true curve.
    `success` means that the last fit converged, on more points than a sample holds; with no
    such consensus the status is `STALLED`. Derivatives are those of that fit, for its inliers.

    Args:
        model: As in `curve_fit`, like all the arguments that are not described here.
        xdata: See `curve_fit`.
        ydata: Real measured values.
        p0: The start of every sample's fit.
        threshold: The largest `abs(model - ydata)` of an inlier.
        key: A `jax.random` key.
        sample_size: The points in a sample; by default, as many as there are free parameters.
        inlier_share: The least fraction of inliers to plan for.
        confidence: The chance to plan for that some sample holds only inliers. It takes
            `log(1 - confidence) / log(1 - inlier_share**sample_size)` trials.
        lower: See `curve_fit`.
        upper: See `curve_fit`.
        nan_policy: See `curve_fit`.
        fixed: See `curve_fit`.
        method: See `curve_fit`.
        tol: See `curve_fit`.
        maxiter: The limit of each refit.
        history: Whether to record the iterates of the last refit.
        diff: See `curve_fit`.
        verbose: Whether to print the progress of the last refit.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> x = jnp.arange(20.0)
        >>> y = (2 * x + 1).at[::3].set(-50.0)
        >>> line = lambda x, slope, offset: slope * x + offset
        >>> fit = jl.ransac(line, x, y, [0, 0], threshold=0.1, key=jax.random.key(0))
        >>> print(fit.x.round(3), fit.inliers.sum())
        [2. 1.] 13

    References:
        M. A. Fischler and R. C. Bolles, Random sample consensus, Commun. ACM 24, 1981.
    """
    options = {"lower": lower, "upper": upper, "nan_policy": nan_policy, "fixed": fixed}
    request, held, describe = pose(model, xdata, ydata, p0, method=method, **options)
    problem, chosen = request.problem, request.method
    free = held.size if is_traced(held) else int(np.sum(~held))
    if jnp.iscomplexobj(problem.function.output):
        raise TypeError("`ydata` is complex: `ransac` takes real values, so stack the two parts.")
    threshold = as_array("threshold", threshold).astype(problem.dtype)
    if threshold.shape != ():
        raise ValueError(f"`threshold` must be one number, not of shape {threshold.shape}.")
    refuse_where(~(threshold > 0), "`threshold` must be positive: the largest error of an inlier.")
    if not isinstance(key, Array):
        raise TypeError(f"`key` must be a JAX key, such as `jax.random.key(0)`, not {key!r}.")
    size, points = max(free, 1) if sample_size is None else sample_size, problem.data.y.size
    if not isinstance(size, int | np.integer) or not 0 < size < points:
        raise ValueError(
            f"`sample_size` is {size!r}: it must be a positive integer, and fewer than the "
            f"{points} points of `ydata`."
        )
    trials = trial_count(inlier_share, confidence, int(size))
    if trials * points > _MAX_WORK:
        raise ValueError(
            f"`inlier_share` and `confidence` call for {trials:,} trials on {points:,} points: "
            "raise the first, lower the second, or use a robust `loss` in `curve_fit`."
        )
    start, inliers = _consensus(*lax.stop_gradient((problem, threshold)), key, chosen, size, trials)
    fit = solve(
        _on(problem, inliers, start),
        chosen,
        tol=tol,
        maxiter=maxiter,
        history=history,
        diff=diff,
        verbose=verbose,
    )
    return describe(_conclude(fit, inliers, threshold, size))


def trial_count(inlier_share: float, confidence: float, sample_size: int) -> int:
    """Return how many samples hold, with probability `confidence`, one free of outliers."""
    if not 0 < inlier_share <= 1:
        raise ValueError(f"`inlier_share` must be above 0 and at most 1, not {inlier_share}.")
    if not 0 < confidence < 1:
        raise ValueError(f"`confidence` must lie strictly between 0 and 1, not {confidence}.")
    clean = max(inlier_share**sample_size, 1e-300)
    return 1 if clean == 1 else math.ceil(math.log1p(-confidence) / math.log1p(-clean))


@partial(jax.jit, static_argnums=(3, 4, 5))
def _consensus(
    problem: CurveFit, threshold: Array, key: Array, method: Method, size: int, trials: int
) -> tuple[Array, Array]:
    """Return the best parameters that sampling finds, and the points that agree with them."""
    data = problem.data
    present = jnp.ones(data.y.shape, bool) if data.kept is None else data.kept

    def fit(points: Array, start: Array) -> tuple[Array, Array, Array]:
        result = solve(_on(problem, points, start), method, maxiter=_SAMPLE_MAXITER)
        x = ravel(result.x, problem.dtype)
        error = jnp.abs(problem.values_at(x) - data.y) / threshold
        inliers = present & (error <= 1)
        # The truncated squared error ranks by agreement, and settles ties by closeness.
        return x, inliers, jnp.sum(jnp.where(inliers, error**2, 1))

    def trial(key: Array) -> tuple[Array, Array, Array]:
        order = jnp.where(present, jax.random.uniform(key, present.shape), -1)
        sample = jnp.zeros_like(present).at[lax.top_k(order, size)[1]].set(True)
        return fit(sample & present, problem.x0)

    candidates = jax.vmap(trial)(jax.random.split(key, trials))
    best = jax.tree.map(lambda rows: rows[jnp.argmin(candidates[2])], candidates)
    x, inliers, _ = fori_loop(0, _REFITS, lambda _, last: fit(last[1], last[0]), best)
    # Without any consensus, the last fit judges the data as a whole.
    return x, jnp.where(inliers.any(), inliers, present)


@jax.jit
def _on(problem: CurveFit, points: Array, start: Array) -> CurveFit:
    """Return the problem of fitting only `points`."""
    return replace(problem, x0=start, data=problem.data.only(points))


@partial(jax.jit, static_argnums=3)
def _conclude(fit: FitResult, inliers: Array, threshold: Array, size: int) -> RansacResult:
    inliers = inliers.reshape(fit.fun.shape)
    agreed = jnp.sum(inliers & (jnp.abs(fit.fun) <= threshold)) > size
    status = jnp.where(has_solution(fit.status) & ~agreed, Status.STALLED.value, fit.status)
    status = jnp.where(threshold > 0, status, Status.INVALID_INPUT.value)
    values = {field.name: getattr(fit, field.name) for field in fields(fit)}
    values.update(status=status, success=status == Status.CONVERGED.value)
    return RansacResult(**values, inliers=inliers)
