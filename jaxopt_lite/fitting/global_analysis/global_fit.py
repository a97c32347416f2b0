"""`global_fit`."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxopt_lite.core.driver import checked_maxiter, solve
from jaxopt_lite.core.loop import Loop
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.fitting.global_analysis.pose import pose
from jaxopt_lite.fitting.global_analysis.problem import GlobalFit
from jaxopt_lite.fitting.global_analysis.results import GlobalFitResult
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import as_nonnegative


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
) -> GlobalFitResult:
    """Fit many curves that share some parameters, in time and memory linear in their number."""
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
    tol = as_nonnegative("tol", chosen.default_tol(start.dtype) if tol is None else tol)
    maxiter = checked_maxiter(chosen.max_iterations if maxiter is None else maxiter)
    problem = GlobalFit(
        function=curves.function,
        x0=start,
        box=curves.shared_box,
        f_scale=curves.f_scale,
        layout=curves.shared,
        arguments=curves.shared,
        loss=loss,
        matrix_free=False,
        curves=curves,
        reported=reported,
        tol=tol.astype(start.dtype),
        loop=Loop(chosen, maxiter, history=False),
    )
    return solve(problem, chosen, tol=tol, maxiter=maxiter, history=history, diff=diff)
