"""`curve_fit`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.core.driver import solve
from jaxopt_lite.core.method import Method
from jaxopt_lite.core.registry import resolve
from jaxopt_lite.fitting.curve_problem import CurveFit
from jaxopt_lite.fitting.least_squares import checked_scale
from jaxopt_lite.fitting.losses import ROBUST
from jaxopt_lite.fitting.method import FittingMethod
from jaxopt_lite.fitting.naming import parameter_names, point_name
from jaxopt_lite.fitting.observations import explaining_frames, observe
from jaxopt_lite.fitting.parameters import argument_layout, call, check_signature, fixed_leaves, pin
from jaxopt_lite.fitting.results import FitResult
from jaxopt_lite.interface.bounds import make_box
from jaxopt_lite.interface.entry import entry_point
from jaxopt_lite.interface.inputs import refuse_where, require_callable, require_choice
from jaxopt_lite.interface.layout import flatten_start
from jaxopt_lite.interface.nonfinite import explained
from jaxopt_lite.tracing.program import trace


@entry_point
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any,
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
) -> FitResult:
    """Fit the parameters of a model to data, and estimate their uncertainty.

    Args:
        model: Called as `model(xdata, *p0)`, or as `model(xdata, **p0)` for a dict. It returns
            an array of `ydata`'s shape.
        xdata: An array, or a tuple or other pytree of arrays.
        ydata: The measured values: real or complex, of any shape. Masked entries are omitted.
        p0: The start: a sequence, a vector or a dict, whose entries may be arrays or pytrees.
            Its float type is that of the solve; Python numbers take the data's.
        sigma: One deviation, one for each point, or the covariance matrix of the points.
        absolute_sigma: Whether `sigma` is in the data's units. If not, only its ratios matter,
            and the scatter of the residuals sets the scale of `cov`.
        lower: A scalar, or bounds shaped like `p0`; a dict may name only some keys.
        upper: Likewise.
        loss: A loss of `least_squares`, or "poisson" for the most likely fit to counts.
        f_scale: The residual at which a robust loss leaves the square.
        nan_policy: "omit" leaves out the points that are NaN, curve by curve. With "raise"
            they are an error, or the status `INVALID_INPUT` if the data are traced.
        fixed: The keys or positions of the parameters to hold at `p0`.
        method: "lm" (the default), "gauss-newton", "dogleg", or a settings object.
        tol: See `least_squares`.
        maxiter: The most steps to accept; 1,000 by default.
        history: Whether to record the iterates.
        diff: "implicit" differentiates the optimality conditions, "unroll" the steps.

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
    chosen = resolve("curve_fit", method, "lm")
    problem, _, explain = pose(
        model,
        xdata,
        ydata,
        p0,
        chosen,
        sigma=sigma,
        absolute_sigma=absolute_sigma,
        lower=lower,
        upper=upper,
        loss=loss,
        f_scale=f_scale,
        nan_policy=nan_policy,
        fixed=fixed,
    )
    return explain(solve(problem, chosen, tol=tol, maxiter=maxiter, history=history, diff=diff))


def pose(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any,
    method: FittingMethod,
    *,
    lower: Any,
    upper: Any,
    nan_policy: str,
    fixed: Any,
    sigma: Any = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: Any = 1.0,
) -> tuple[CurveFit, int, Callable[[FitResult], FitResult]]:
    """Check the arguments of `curve_fit`.

    Returns the problem, how many parameters it fits, and what explains a `NONFINITE` result.
    """
    require_callable("model", model)
    require_choice("loss", loss, ("linear", *ROBUST, "poisson"))
    start, layout = flatten_start("p0", p0, (xdata, ydata))
    with explaining_frames(xdata):
        x, y, data = observe(xdata, ydata, sigma, nan_policy, start.dtype)
    if loss == "poisson":
        _check_counts(y, sigma)

    arguments = argument_layout(layout)
    initial = arguments.unravel(start)
    check_signature(model, initial)
    held = fixed_leaves(fixed, initial)

    def predict(parameters: Any, integers: Any = start.dtype) -> Any:
        # A held parameter is a constant of the model, so that nothing differentiates in it.
        leaves = zip(jax.tree.leaves(parameters), jax.tree.leaves(initial), held, strict=True)
        merged = (jnp.asarray(first) if is_held else free for free, first, is_held in leaves)
        return _like_data(
            call(model, _on_device(x, integers), arguments.treedef.unflatten(merged)), y
        )

    traced: Callable[[Any], Any] = predict
    try:
        with explaining_frames(xdata):
            function = trace("model", traced, initial)
    except (TypeError, IndexError):
        # Integer `xdata` become floats, whose powers do not wrap around, unless they are indices.
        if not any(map(_is_integer, jax.tree.leaves(x))):
            raise
        traced = partial(predict, integers=int)
        with explaining_frames(xdata):
            function = trace("model", traced, initial)

    def kept_values(flat: Any) -> Any:
        values = traced(arguments.unravel(flat)).ravel()
        return values if data.kept is None else jnp.where(data.kept[: y.size], values, 1)

    def explain(result: FitResult) -> FitResult:
        functions: dict[str, Any] = {"model": kept_values}
        if loss == "poisson":
            functions["log(model)"] = lambda flat: _log_mean(kept_values(flat), data.y)
        names, point = partial(parameter_names, model, initial), partial(point_name, x, y.shape)
        return explained(result, functions, names, point)

    problem = CurveFit(
        function=function,
        x0=start,
        box=pin(make_box(lower, upper, layout, start.dtype, "p0"), start, arguments, held),
        f_scale=checked_scale(f_scale, start.dtype),
        layout=layout,
        arguments=arguments,
        loss=loss,
        matrix_free=method.is_matrix_free(layout.size, data.y.size),
        data=data,
        absolute_sigma=bool(absolute_sigma),
    )
    sizes = (leaf.size for leaf in jax.tree.leaves(initial))
    free = sum(size for size, is_held in zip(sizes, held, strict=True) if not is_held)
    return problem, free, explain


def _log_mean(mean: Any, counts: Any) -> Any:
    """Return the logarithm where a Poisson likelihood needs it, or has a negative mean."""
    return jnp.log(jnp.where((counts > 0) | (mean < 0), mean, 1))


def _is_integer(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.integer)


def _on_device(xdata: Any, integers: Any) -> Any:
    """Give the model JAX arrays, which a traced index or condition can act on."""

    def convert(leaf: Any) -> Any:
        leaf = leaf.astype(integers) if _is_integer(leaf) else leaf
        return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(convert, xdata)


def _like_data(prediction: Any, y: Any) -> Any:
    """Check the model's values against the data. Only a constant model is broadcast."""
    if prediction is None:
        raise TypeError("`model` returned None: it must return an array of `ydata`'s shape.")
    prediction = jnp.asarray(prediction)
    if prediction.shape not in (y.shape, ()):
        hint = "check the lengths of `xdata` and `ydata`"
        if prediction.size == y.size:
            hint = f"reshape one of them, as in `ydata.reshape{prediction.shape}`"
        elif y.shape[1:] == prediction.shape:
            hint = "to fit each row of `ydata`, map `curve_fit` over it with `jax.vmap`"
        raise ValueError(
            f"`model` returns shape {prediction.shape} on `xdata`, but `ydata` has shape "
            f"{y.shape}: {hint}."
        )
    if jnp.iscomplexobj(prediction) and not jnp.iscomplexobj(y):
        raise TypeError("`model` is complex but `ydata` is real: return `.real` or `abs(...)`.")
    prediction = prediction + 0j if jnp.iscomplexobj(y) else prediction
    return jnp.broadcast_to(prediction, y.shape)


def _check_counts(y: Any, sigma: Any) -> None:
    if sigma is not None:
        raise ValueError("`sigma` cannot go with `loss='poisson'`, which sets the variance itself.")
    if jnp.iscomplexobj(y):
        raise TypeError("`loss='poisson'` needs counts, but `ydata` is complex.")
    refuse_where(
        y < 0, "`loss='poisson'` needs counts, but `ydata` is negative at {where}: fit raw counts."
    )
