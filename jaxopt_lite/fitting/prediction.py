"""A user's model as a program whose values are shaped like the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lite.tracing.program import Program, trace


def trace_model(
    predict: Callable[..., Any], argument: Any, x: Any, dtype: Any, data: Any = False
) -> Program:
    """Trace `predict(argument, integers)`, which casts the integers of `x` to the type `integers`.

    They become floats, whose powers do not wrap around, unless the model uses them as indices.
    `data` marks the parts of `argument` that are no variables.
    """

    def attempt(integers: Any) -> Program:
        return trace("model", partial(predict, integers=integers), argument, data=(data,))

    try:
        return attempt(dtype)
    except (TypeError, IndexError):
        if not any(map(_is_integer, jax.tree.leaves(x))):
            raise
        return attempt(int)


def on_device(xdata: Any, integers: Any) -> Any:
    """Give the model JAX arrays, which a traced index or condition can act on."""

    def convert(leaf: Any) -> Any:
        leaf = leaf.astype(integers) if _is_integer(leaf) else leaf
        return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(convert, xdata)


def like_data(prediction: Any, y: Any, owner: str = "`ydata`") -> Any:
    """Check the model's values against the data. Only a constant model is broadcast."""
    if prediction is None:
        raise TypeError("`model` returned None: it must return an array of `ydata`'s shape.")
    prediction = jnp.asarray(prediction)
    if prediction.shape not in (y.shape, ()):
        hint = "check the lengths of `xdata` and `ydata`"
        if owner != "`ydata`":
            hint += ". If `xdata` has a row for each curve, pass `xdata_axis=0`"
        elif prediction.size == y.size:
            hint = f"reshape one of them, as in `ydata.reshape{prediction.shape}`"
        elif y.shape[1:] == prediction.shape:
            hint = "to fit each row of `ydata`, map `curve_fit` over it with `jax.vmap`"
        raise ValueError(
            f"`model` returns shape {prediction.shape} on `xdata`, but {owner} has shape "
            f"{y.shape}: {hint}."
        )
    if jnp.iscomplexobj(prediction) and not jnp.iscomplexobj(y):
        raise TypeError("`model` is complex but `ydata` is real: return `.real` or `abs(...)`.")
    prediction = prediction + 0j if jnp.iscomplexobj(y) else prediction
    return jnp.broadcast_to(prediction, y.shape)


def _is_integer(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.integer)
