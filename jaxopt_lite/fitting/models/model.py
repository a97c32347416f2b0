"""What makes a function a model: its `guess`, which takes data as people hold them."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ParamSpec, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.backends.lanewise import lanewise
from jaxopt_lite.fitting.models.curve import Curve
from jaxopt_lite.interface.inputs import as_array, solve_dtype
from jaxopt_lite.tracing.control import full_precision

P = ParamSpec("P")
Estimate = Callable[..., Sequence[Array]]
"""From a `Curve` and a vector for each predictor, the parameters in order: `offset` is last."""

_LEAST_COUNT = 0.01  # far within the noise of a single count


class Model(Protocol[P]):
    """A function of `xdata` and named parameters, which can guess them."""

    def __call__(self, *args: P.args, **keywords: P.kwargs) -> Array:
        """Evaluate the curve."""

    def guess(self, xdata: Any, ydata: Any) -> dict[str, Array]:
        """Return a start for a fit."""


def guessed_by(estimate: Estimate, predictors: int = 1) -> Callable[[Callable[P, Array]], Model[P]]:
    """Return a decorator that gives a function its `guess`, and leaves it a plain function."""

    def attach(function: Any) -> Model[P]:
        _, *names = inspect.signature(function).parameters
        compiled = jax.jit(partial(lanewise, partial(_start, function, estimate)))

        def guess(xdata: Any, ydata: Any) -> dict[str, Array]:
            """Return a start for a fit to one curve, by parameter name. NaN marks a missing point.

            The values are finite scalars of the data's float type, and have no derivative.
            """
            return dict(zip(names, compiled(*_vectors(xdata, ydata, predictors)), strict=True))

        # `pickle` finds a function by these.
        guess.__module__, guess.__qualname__ = function.__module__, f"{function.__name__}.guess"
        function.guess = guess
        return cast(Model[P], function)

    return attach


def coordinates(xdata: Any) -> tuple[Any, Any]:
    """Split the `xdata` of a surface."""
    shape = (len(xdata),) if isinstance(xdata, tuple | list) else np.shape(xdata)
    if shape[:1] != (2,):
        raise ValueError(
            f"`xdata` must be `(x, y)`, or an array with those as its two rows, not of shape "
            f"{shape}: transpose a table that has them as columns."
        )
    x, y = xdata if isinstance(xdata, tuple | list) else as_array("xdata", xdata)
    return x, y


@full_precision
def _start(function: Callable[..., Array], estimate: Estimate, y: Array, *xs: Array) -> list[Array]:
    """Return the estimate, made finite. For counts it is positive, as a Poisson fit needs."""
    y, xs = jax.lax.stop_gradient((y, xs))
    curve = Curve.of(y, *xs)
    *others, offset = (jnp.nan_to_num(value) for value in estimate(curve, *xs))
    values = function(xs if len(xs) > 1 else xs[0], *others, offset)
    floor = _LEAST_COUNT * jnp.minimum(curve.mean, 1)
    shortfall = jnp.max(jnp.where(curve.kept, floor - values, 0), initial=0)
    are_counts = jnp.all(~curve.kept | ((y >= 0) & (y == jnp.round(y))))
    return [*others, jnp.nan_to_num(offset + jnp.where(are_counts, shortfall, 0))]


def _vectors(xdata: Any, ydata: Any, predictors: int) -> list[Any]:
    """Return `ydata` and each predictor as vectors of one length and float type."""
    given = coordinates(xdata) if predictors == 2 else (xdata,)
    y, xs = as_array("ydata", ydata), [as_array("xdata", x) for x in given]
    if any(map(np.iscomplexobj, (y, *xs))):
        raise TypeError("A guess needs real `xdata` and `ydata`: pass `.real` or `abs(...)`.")
    if y.size == 0:
        raise ValueError("`ydata` is empty: there is nothing to guess from.")
    try:
        is_one_curve = np.broadcast_shapes(*(x.shape for x in xs)) == y.shape
    except ValueError:
        is_one_curve = False
    if not is_one_curve:
        raise ValueError(
            f"`xdata` has shape {' and '.join(str(x.shape) for x in xs)}, but `ydata` has shape "
            f"{y.shape}: check their lengths, or map over the rows of `ydata` with `jax.vmap`."
        )
    dtype = solve_dtype("ydata", None, (given, ydata))
    return [
        (np if isinstance(a, np.ndarray) else jnp).broadcast_to(a.astype(dtype), y.shape).ravel()
        for a in (y, *xs)
    ]
