"""Kriging as a model of a user's samples."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from jaxopt_lite.global_search.models.data import (
    Frame,
    as_samples,
    require_dense,
    require_samples,
    squared_distances,
)
from jaxopt_lite.global_search.models.process import Process, condition, fit_lengths
from jaxopt_lite.tracing.control import full_precision

MAX_SAMPLES = 2000
_FIT_STEPS = 30
_ROUNDINGS = 8  # of the sampled range, within which two points are one


@register_dataclass
@dataclass(frozen=True, eq=False)
class KrigingModel:
    """A fitted Gaussian process. Call it at a point, or at an array of points."""

    frame: Frame
    process: Process
    offset: Array
    scale: Array

    def __call__(self, x: Any) -> Array:
        """Return the prediction."""
        return self.offset + self.scale * self.frame.apply(lambda r: self.process.predict(r)[0], x)

    def std(self, x: Any) -> Array:
        """Return the prediction's standard deviation, which is about 0 at a sample."""
        return self.scale * self.frame.apply(lambda rows: self.process.predict(rows)[1], x)

    @property
    def lengths(self) -> Array:
        """For each variable, the distance at which the correlation is `1 / e`, in its own units."""
        return self.process.lengths * self.frame.width

    @property
    def errors(self) -> Array:
        """Each value less its prediction from the samples at all other points."""
        return self.scale[..., None] * self.process.errors


def kriging(x: Any, y: Any) -> KrigingModel:
    """Interpolate by a Gaussian process, which also says how uncertain it is.

    The kernel is `exp(-sum(((a - b) / lengths)**2))`, and the lengths minimise the error of
    predicting each sample from the others. Pick it for few samples of a smooth function, or where
    the variables differ in importance. Derivatives in the samples hold the relative lengths fixed.

    Args:
        x: The points, as `(m, n)`, or `(m,)` for one variable. `m` is from 3 to 2,000.
        y: Their values. A repeated point counts once, with the mean of its values.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lite as jl
        >>> x = jnp.linspace(0, 6, 12)
        >>> model = jl.surrogate.kriging(x, jnp.sin(x))
        >>> print(f"{model(1.0):.2f} {model.std(1.0) < 0.01 < model.std(9.0)}")
        0.84 True

    References:
        J. Sacks, W. J. Welch, T. J. Mitchell and H. P. Wynn, Design and analysis of computer
        experiments, Statistical Science 4, 1989.
    """
    x, y = as_samples(x, y)
    require_samples(x, 3, "kriging")
    require_dense(x, MAX_SAMPLES)
    return _fit(x, y)


@jax.jit
@full_precision
def _fit(x: Array, y: Array) -> KrigingModel:
    frame, offset, spread = Frame.around(x), y.mean(), jnp.ptp(y)
    scale = jnp.where(spread > 0, spread, 1)
    rows, values = frame.rows(x), (y - offset) / scale
    # A repeat predicts its twin under any metric, so only the first counts, with their mean value.
    twins = squared_distances(rows, rows) <= (_ROUNDINGS * jnp.finfo(y.dtype).eps) ** 2
    twins = jnp.where(twins.all(), jnp.eye(len(y), dtype=bool), twins)  # one point has no others
    first = jnp.argmax(twins, axis=1)
    means = jnp.mean(jnp.broadcast_to(values, twins.shape), axis=1, where=twins)
    samples = rows, means, first == jnp.arange(len(y))
    process = condition(*samples, fit_lengths(*samples, _FIT_STEPS))
    errors = process.errors[first] + (values - means)
    return KrigingModel(frame, process._replace(errors=errors), offset, scale)
