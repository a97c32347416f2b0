"""`global_fit`."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxopt_lite.core.driver import checked_tol, inner_loop, solve
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.fitting.global_analysis.nonfinite import explained
from jaxopt_lite.fitting.global_analysis.pose import pose
from jaxopt_lite.fitting.global_analysis.problem import GlobalFit
from jaxopt_lite.fitting.global_analysis.results import GlobalFitResult
from jaxopt_lite.fitting.global_analysis.whole import WholeFit
from jaxopt_lite.interface.entry import entry_point


@entry_point
def global_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    shared: Mapping[str, Any],
    local: Mapping[str, Any],
    *,
    xdata_axis: int | None = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    lower: Any = None,
    upper: Any = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    nan_policy: str = "raise",
    fixed: Any = None,
    method: str | Method | None = None,
    tol: Any = None,
    maxiter: int | None = None,
    history: bool = False,
    diff: str = "implicit",
    sigma_x: Any = None,
    eq: Callable[..., Any] | None = None,
    leq: Callable[..., Any] | None = None,
    verbose: bool = False,
) -> GlobalFitResult:
    """Fit many curves that share some parameters, in time and memory linear in their number.

    The arguments that are not described here are those of `curve_fit`.

    Args:
        model: Called as `model(xdata, **shared, **local)`, for one curve.
        xdata: That of every curve, or with `xdata_axis=0` a row for each.
        ydata: A row for each curve. The rows may be sharded over devices.
        shared: The starts of the parameters that all curves have in common, by name.
        local: The starts of each curve's own: a scalar for all curves, or a row for each.
        xdata_axis: `None` or 0.
        sigma: As for one curve, or with a row for each. `sigma[:, None]` weighs whole curves.
        absolute_sigma: See `curve_fit`.
        lower: A scalar, or a dict by name. A local bound is a scalar, or has a row for each curve.
        upper: Likewise.
        loss: See `curve_fit`.
        f_scale: See `curve_fit`.
        nan_policy: With "omit", curves may be padded to one length with NaN. A curve with no point
            left is left out: it keeps its start, with infinite standard errors.
        fixed: Names, or a dict of booleans. A fixed local parameter carries a known value for each
            curve, such as a concentration.
        method: That of the shared parameters, and of each curve's own fit.
        tol: Likewise.
        maxiter: Likewise.
        history: Whether to record the iterates of the shared parameters.
        diff: See `curve_fit`.
        sigma_x: As for one curve, or with a row for each.
        eq: Takes one curve's parameters as `model` does, without `xdata`. Constraints couple the
            curves, so such a fit is dense, and takes up to 2,000 parameters in all.
        leq: Likewise.
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> def decay(t, height, rate):
        ...     return height * jnp.exp(-rate * t)
        >>> t = jnp.linspace(0, 4, 20)
        >>> curves = jnp.stack([decay(t, 2.0, 0.5), decay(t, 3.0, 0.5)])
        >>> fit = jl.global_fit(decay, t, curves, shared={"rate": 1}, local={"height": 1})
        >>> print(*(f"{value:.3f}" for value in (fit.x["rate"], *fit.x["height"])))
        0.500 2.000 3.000
    """
    chosen = resolve("curve_fit", method, "lm")
    curves, start, reported = pose(
        model,
        xdata,
        ydata,
        shared,
        local,
        xdata_axis=xdata_axis,
        sigma=sigma,
        sigma_x=sigma_x,
        absolute_sigma=absolute_sigma,
        lower=lower,
        upper=upper,
        loss=loss,
        f_scale=f_scale,
        nan_policy=nan_policy,
        fixed=fixed,
    )
    options: dict[str, Any] = {
        "tol": tol,
        "maxiter": maxiter,
        "history": history,
        "diff": diff,
        "verbose": verbose,
    }
    if eq is not None or leq is not None:
        return WholeFit.of(curves, start, reported).solve(eq, leq, chosen, **options)

    problem = GlobalFit(
        **curves.problem_in(start, curves.shared_box, curves.shared),
        curves=curves,
        reported=reported,
        tol=checked_tol(tol, chosen, start.dtype),
        loop=inner_loop(chosen, maxiter),
    )
    return explained(solve(problem, chosen, **options), curves, start)
