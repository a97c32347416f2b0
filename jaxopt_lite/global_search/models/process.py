"""Ordinary kriging: a constant plus a Gaussian process, whose metric predicts left-out points best.

With `Q` the inverse of the correlations after the constant is eliminated, leaving point `i` out
mispredicts it by `(Q y)_i / Q_ii`, with variance `1 / Q_ii` (Dubrule, Mathematical Geology 15,
1983). So one factorization gives every such error.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxopt_lite.global_search.models.data import squared_distances
from jaxopt_lite.linalg.norms import safe_sqrt
from jaxopt_lite.tracing.control import all_finite, scan, select

# Correlation lengths, for points that fill a cube of side 1: those tried first, and their limits.
_SURVEY = (0.1, 0.25, 0.6, 1.5)
_SHORTEST, _LONGEST = 0.01, 30.0
# Rprop's step in the logarithm of a length, and its factors where the slope keeps its sign or not.
_FIRST_STEP, _GROW, _SHRINK = 0.4, 1.2, 0.5
_NUGGET = 4  # roundings for each point, added to the diagonal so that it can be factored


class Process(NamedTuple):
    """A process conditioned on values at some points.

    Attributes:
        points: The rows at which it is known.
        used: Which of them count. The others are padding.
        lengths: For each variable, the distance at which the correlation is `1 / e`.
        whitener: The inverse of the correlations' Cholesky factor.
        ones: That times a vector of ones.
        constant: The fitted mean.
        weights: That times the values less the mean.
        deviation: The prior's standard deviation, set so that the left-out errors match it.
        errors: The left-out errors.
    """

    points: Array
    used: Array
    lengths: Array
    whitener: Array
    ones: Array
    constant: Array
    weights: Array
    deviation: Array
    errors: Array

    def predict(self, rows: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation at each row."""
        near = _correlations(rows, self.points, self.lengths) * self.used[None]
        white = near @ self.whitener.T
        of_constant = (1 - white @ self.ones) ** 2 / (self.ones @ self.ones)
        variance = 1 - jnp.sum(white**2, axis=1) + of_constant
        return self.constant + white @ self.weights, self.deviation * safe_sqrt(variance)


def condition(points: Array, values: Array, used: Array, lengths: Array) -> Process:
    """Return the process of a given metric."""
    count, eye = used.sum().astype(values.dtype), jnp.eye(len(values), dtype=values.dtype)
    nugget = _NUGGET * jnp.finfo(values.dtype).eps * count
    pairs = used[:, None] & used[None, :]
    matrix = jnp.where(pairs, _correlations(points, points, lengths), eye) + nugget * eye
    whitener = solve_triangular(jnp.linalg.cholesky(matrix), eye, lower=True)

    ones, white = whitener @ used.astype(values.dtype), whitener @ jnp.where(used, values, 0)
    constant = ones @ white / (ones @ ones)
    weights = white - constant * ones
    precision = jnp.sum(whitener**2, axis=0) - (ones @ whitener) ** 2 / (ones @ ones)
    errors = weights @ whitener / precision
    deviation = safe_sqrt(jnp.sum(errors**2 * precision) / count)
    return Process(points, used, lengths, whitener, ones, constant, weights, deviation, errors)


def fit_lengths(points: Array, values: Array, used: Array, steps: int) -> Array:
    """Minimise the squared left-out errors: over equal lengths, and then by `steps` of Rprop.

    Rprop follows only the signs of the slopes, which survive the rounding of a near-singular
    matrix (Riedmiller and Braun, IEEE International Conference on Neural Networks, 1993).
    """
    points, values = lax.stop_gradient((points, values))
    n = points.shape[1]
    survey = jnp.log(jnp.array(_SURVEY, values.dtype) * math.sqrt(n))

    def improve(carry: tuple[_Trial, Array], k: Array) -> tuple[tuple[_Trial, Array], None]:
        (best, step), surveying = carry, k < len(survey)
        downhill = best.logs - step * jnp.sign(best.slope)
        logs = jnp.where(surveying, survey[jnp.minimum(k, len(survey) - 1)], downhill)
        logs = jnp.clip(logs, math.log(_SHORTEST), math.log(_LONGEST))
        trial = _Trial(logs, *_loss_and_slope(condition(points, values, used, jnp.exp(logs))))
        better = all_finite(trial) & (trial.loss < best.loss)
        factor = jnp.where(better & (trial.slope * best.slope > 0), _GROW, _SHRINK)
        step = jnp.where(surveying, step, factor.astype(step.dtype) * step)
        return (select(better, trial, best), step), None

    zeros = jnp.zeros(n, values.dtype)
    first = _Trial(zeros + survey[0], jnp.full((), jnp.inf, values.dtype), zeros)
    (best, _), _ = scan(improve, (first, zeros + _FIRST_STEP), jnp.arange(len(survey) + steps))
    return jnp.exp(best.logs)


class _Trial(NamedTuple):
    logs: Array
    loss: Array
    slope: Array


def _loss_and_slope(process: Process) -> tuple[Array, Array]:
    """Return the squared left-out errors, with their slope in the logarithms of the lengths.

    From `dQ = -Q dK Q` this takes two products of matrices, where reverse mode takes many more.
    """
    whitener, ones, errors = process.whitener, process.ones, process.errors
    projected = whitener - jnp.outer(ones, ones @ whitener) / (ones @ ones)
    inverse = projected.T @ projected
    precision = jnp.diagonal(inverse)
    spread = inverse * (errors / precision)[None]
    in_kernel = (spread * errors[None]) @ inverse - jnp.outer(spread.sum(1), errors * precision)
    in_kernel *= _correlations(process.points, process.points, process.lengths)
    scaled = process.points.T / process.lengths[:, None]
    squares = (scaled[:, :, None] - scaled[:, None, :]) ** 2
    return errors @ errors, 4 * jnp.sum(in_kernel[None] * squares, axis=(1, 2))


def _correlations(a: Array, b: Array, lengths: Array) -> Array:
    return jnp.exp(-squared_distances(a / lengths[None], b / lengths[None]))
