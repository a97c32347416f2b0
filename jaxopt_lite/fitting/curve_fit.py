"""`curve_fit`."""

from collections.abc import Callable
from typing import Any

from jaxopt_lite.core.method import Method
from jaxopt_lite.fitting.request import pose
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.interface.entry import entry_point


@entry_point
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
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
) -> FitResult:
    """Fit the parameters of a model to data, and estimate their uncertainty.

    Args:
        model: Called as `model(xdata, *p0)`, or as `model(xdata, **p0)` for a dict. It returns
            an array of `ydata`'s shape.
        xdata: An array, or a tuple or other pytree of arrays.
        ydata: The measured values: real or complex, of any shape. Masked entries are omitted.
        p0: The start: a sequence, a vector or a dict, whose entries may be arrays or pytrees.
            Its float type is that of the solve; Python numbers take the data's. One of
            `jl.models` guesses it, or the keys that a dict leaves out.
        sigma: One deviation, one for each point, or the covariance matrix of the points.
        absolute_sigma: Whether `sigma` is in the data's units. If not, only its ratios matter,
            and the scatter of the residuals sets the scale of `cov`.
        lower: A scalar, or bounds shaped like `p0`; a dict may name only some keys.
        upper: Likewise.
        loss: A loss of `least_squares`, or "poisson" for the most likely fit to counts.
        f_scale: The residual at which a robust loss leaves the square.
        nan_policy: "omit" leaves out the points that are NaN, curve by curve. With "raise"
            they are an error, or the status `INVALID_INPUT` if the data are traced.
        fixed: The parameters to hold at `p0`: a list of keys or positions, or booleans shaped
            like `p0`.
        method: "lm" (the default), "gauss-newton", "dogleg", or a settings object.
        tol: See `least_squares`.
        maxiter: The most steps to accept; 1,000 by default.
        history: Whether to record the iterates.
        diff: "implicit" differentiates the optimality conditions, "unroll" the steps.
        sigma_x: The deviations of `xdata`, for an orthogonal distance regression: one number, or
            the structure of `xdata`. 0 and `None` stand for exact values.
        eq: Takes the parameters as `model` does, without `xdata`, and returns any pytree of
            values that must be zero.
        leq: Likewise, of values that must be zero or less.
        verbose: Whether to print the progress of the solve as it runs.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxopt_lite as jl
        >>> def decay(t, height, rate):
        ...     return height * jnp.exp(-rate * t)
        >>> t = jnp.linspace(0, 4, 20)
        >>> curves = jnp.stack([decay(t, 2.0, 0.5), decay(t, 3.0, 1.5)])
        >>> fits = jax.vmap(lambda y: jl.curve_fit(decay, t, y, {"height": 1, "rate": 1}))(curves)
        >>> print(fits.message, *(f"{rate:.3f}" for rate in fits.x["rate"]))
        2 CONVERGED 0.500 1.500
    """
    request, _, describe = pose(
        model,
        xdata,
        ydata,
        p0,
        sigma=sigma,
        sigma_x=sigma_x,
        absolute_sigma=absolute_sigma,
        lower=lower,
        upper=upper,
        eq=eq,
        leq=leq,
        loss=loss,
        f_scale=f_scale,
        nan_policy=nan_policy,
        fixed=fixed,
        method=method,
    )
    return describe(
        request.solve(tol=tol, maxiter=maxiter, history=history, diff=diff, verbose=verbose)
    )
