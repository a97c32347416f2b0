"""Norms and their squares."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide, safe_sqrt
from jaxopt_lite.minimization.nonsmooth.prox.parameters import total, weights
from jaxopt_lite.minimization.nonsmooth.prox.term import Term
from jaxopt_lite.tracing.control import all_finite


def l1(weight: Any = 1.0) -> Term:
    """Return `sum(weight * |x|)`, whose operator is the soft threshold.

    `weight` is a scalar or shaped like `x`. A dict may name only the keys to penalise.
    """
    w = weights("weight", weight)
    return Term(
        lambda x: total(lambda a, w: w * jnp.abs(a), x, w.like(x)),
        lambda v, step: jax.tree.map(lambda a, w: _soft(a, step * w), v, w.like(v)),
        dual_shrink=lambda v, step: jax.tree.map(lambda a, w: jnp.clip(a, -w, w), v, w.like(v)),
        separable=True,
        valid=w.valid,
    )


def squared_l2(weight: Any = 1.0) -> Term:
    """Return `sum(weight * x**2) / 2`. With `.shifted(data)` it is a least-squares misfit."""
    weights("weight", weight)
    return elastic_net(0.0, weight)


def elastic_net(l1_weight: Any = 1.0, l2_weight: Any = 1.0) -> Term:
    """Return `sum(l1_weight * |x| + l2_weight * x**2 / 2)`."""
    first, second = weights("l1_weight", l1_weight), weights("l2_weight", l2_weight)

    def both(x: Any) -> tuple[Any, Any]:
        return first.like(x), second.like(x)

    def gap(x: Array, slope: Array, a: Array, b: Array) -> Array:
        # Two parts that are each zero or more, so that no large numbers cancel.
        clipped = jnp.clip(slope, -a, a)
        rest = b * x - (slope - clipped)
        return a * jnp.abs(x) - clipped * x + safe_divide(rest**2, 2 * b, jnp.inf)

    return Term(
        lambda x: total(lambda x, a, b: a * jnp.abs(x) + b * x**2 / 2, x, *both(x)),
        lambda v, step: jax.tree.map(
            lambda v, a, b: _soft(v, step * a) / (1 + step * b), v, *both(v)
        ),
        fenchel_gap=lambda x, slope: total(gap, x, slope, *both(x)),
        convexity=lambda x: jnp.stack([b.min() for b in jax.tree.leaves(second.like(x))]).min(),
        separable=True,
        valid=first.valid & second.valid,
    )


def l2(weight: Any = 1.0) -> Term:
    """Return `weight` times the Euclidean norm of all of `x`, not squared."""
    w = weights("weight", weight, scalar=True)

    def shrink(v: Any, step: Array) -> Any:
        kept = 1 - _inside(safe_sqrt(total(jnp.square, v)), step * w.scalar(v))
        return jax.tree.map(lambda a: kept * a, v)

    return Term(lambda x: w.scalar(x) * safe_sqrt(total(jnp.square, x)), shrink, valid=w.valid)


def group_l1(weight: Any = 1.0, axis: int | tuple[int, ...] = -1) -> Term:
    """Return the sum of the Euclidean norms along `axis` of each array, times `weight`.

    It is the penalty of the group lasso and, on an image's differences, the isotropic total
    variation. `weight` is a scalar, or has one entry a group and length 1 along `axis`.
    """
    w = weights("weight", weight)

    def norms(x: Any) -> Any:
        return jax.tree.map(
            lambda a: safe_sqrt(jnp.sum(a * a, axis if a.ndim else None, keepdims=True)), x
        )

    def within(v: Any, step: Any) -> Any:
        sizes = norms(v)
        return jax.tree.map(lambda size, w: _inside(size, step * w), sizes, w.like(sizes))

    return Term(
        lambda x: total(jnp.multiply, norms(x), w.like(norms(x))),
        lambda v, step: jax.tree.map(lambda a, fraction: (1 - fraction) * a, v, within(v, step)),
        dual_shrink=lambda v, step: jax.tree.map(jnp.multiply, v, within(v, 1)),
        valid=w.valid,
    )


def nuclear(weight: Any = 1.0) -> Term:
    """Return `weight` times the sum of each matrix's singular values, which favours a low rank."""
    w = weights("weight", weight, scalar=True)

    def checked(matrix: Array) -> tuple[Array, Array]:
        if matrix.ndim != 2:
            raise ValueError(f"`nuclear` takes matrices, not an array of shape {matrix.shape}.")
        finite = all_finite(matrix)  # LAPACK may not return from a NaN
        return jnp.where(finite, matrix, 0), jnp.where(finite, w.scalar(matrix), jnp.nan)

    def value(matrix: Array) -> Array:
        matrix, weight = checked(matrix)
        return weight * jnp.linalg.svd(matrix, compute_uv=False)

    def shrink(matrix: Array, step: Array) -> Array:
        matrix, weight = checked(matrix)
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return (left * _soft(values, step * weight)[None, :]) @ right

    return Term(
        lambda x: total(value, x),
        lambda v, step: jax.tree.map(lambda matrix: shrink(matrix, step), v),
        valid=w.valid,
    )


def _soft(v: Array, threshold: Array) -> Array:
    return jnp.where(jnp.abs(v) < threshold, 0, v - jnp.sign(v) * threshold)


def _inside(size: Array, radius: Array) -> Array:
    """Return the fraction of a vector of this size that lies within the radius."""
    return jnp.where(size < radius, 1, safe_divide(radius, size))
