"""What one curve fit says on the host: the names of its parameters, and why it could not start."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.fitting.curve_problem import CurveFit
from jaxopt_lite.fitting.naming import parameter_names, point_name
from jaxopt_lite.fitting.orthogonal import OrthogonalFit
from jaxopt_lite.fitting.problem import as_real_vector
from jaxopt_lite.interface.inputs import is_traced, refuse_where
from jaxopt_lite.interface.nonfinite import explained
from jaxopt_lite.interface.status import Status


def described(
    result: Any, *, model: Callable[..., Any], x: Any, problem: CurveFit, rows: Mapping[str, Any]
) -> Any:
    """Give the result of `problem`, under the constraints `rows`, its names and any cause."""
    if is_traced(result):
        return result
    start, shape = problem.arguments.unravel(problem.x0), problem.function.output.shape
    names, point = partial(parameter_names, model, start), partial(point_name, x, shape)
    if isinstance(start, list | tuple) and result.cov is not None:
        object.__setattr__(result, "_names", tuple(names()))
    result = explained(result, suspects(problem) | dict(rows), names, point)
    if isinstance(problem, OrthogonalFit) and int(result.status) == Status.INVALID_INPUT:
        refuse_where(
            problem.couples(),
            "`sigma_x` needs a `model` whose value at each point depends on that point's `xdata` "
            "alone. Pass what it takes from the others, such as `x.mean()`, as a constant.",
        )
    if isinstance(problem, OrthogonalFit) and int(result.status) == Status.NONFINITE:
        for place in jnp.flatnonzero(~jnp.isfinite(problem.x_slopes(problem.start)))[:1]:
            cause = (
                f"The slope of `model` is not finite at {point(int(place))}: set `sigma_x` to 0."
            )
            object.__setattr__(result, "_cause", result._cause or cause)
    return result


def suspects(problem: CurveFit) -> dict[str, Any]:
    """Return the functions of the flat parameters that may not be finite, by name."""

    def kept_values(flat: Array) -> Array:
        plain, kept = problem.as_measured(), problem.data.kept
        output = plain.function.inlined(plain.argument(plain.arguments.unravel(flat)))
        values = as_real_vector(output, flat.dtype)
        return values if kept is None else jnp.where(kept, values, 1)

    def log_mean(flat: Array) -> Array:
        """Take the logarithm where a Poisson likelihood needs it, or has a negative mean."""
        mean = kept_values(flat)
        return jnp.log(jnp.where((problem.data.y > 0) | (mean < 0), mean, 1))

    return {"model": kept_values, "log(model)": log_mean if problem.loss == "poisson" else None}
