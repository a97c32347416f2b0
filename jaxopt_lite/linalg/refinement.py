"""Iterative refinement with the factors of a nearby symmetric matrix, sped up by conjugacy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.linalg.norms import safe_divide
from jaxopt_lite.tracing.control import select, while_loop


class _Refinement(NamedTuple):
    """`error` is `sum |r z|`, for the residual `r` and its correction `z`. It has no units."""

    passes: Array
    x: Any
    residual: Any
    direction: Any
    product: Array  # `r'z`, or 0 to start the conjugate directions anew
    best: Any
    error: Array
    target: Array


def refine(
    times: Callable[[Any], Any], solve: Callable[[Any], Any], rhs: Any, passes: int
) -> tuple[Any, Array]:
    """Solve `times(x) = rhs` by at most so many calls of an approximate `solve`.

    Returns `x`, and an estimate of its relative error.

    If that regularises a saddle-point matrix, its first pass leaves a residual in the regularised
    rows alone. There the matrix is definite, and conjugate gradients apply. Rounding can mislead
    them, so the answer is the best of the plain corrections on their way.
    """
    dtype = jax.tree.leaves(rhs)[0].dtype

    def improve(old: _Refinement) -> _Refinement:
        z, first = solve(old.residual), old.passes == 0
        terms = jax.tree.map(jnp.multiply, old.residual, z)
        product, error = _total(terms), _total(jax.tree.map(jnp.abs, terms))
        direction = _plus(z, safe_divide(product, old.product), old.direction)
        image = times(direction)
        length = safe_divide(product, _total(jax.tree.map(jnp.multiply, direction, image)))
        conjugate = ~first & (length != 0)
        length = jnp.where(conjugate, length, 1)
        better = (old.passes < 2) | (error < old.error)
        return _Refinement(
            passes=old.passes + 1,
            x=_plus(old.x, length, direction),
            residual=_plus(old.residual, -length, image),
            direction=direction,
            product=jnp.where(conjugate, product, 0),
            best=select(better, _plus(old.x, 1, z), old.best),
            error=jnp.where(better, error, old.error),
            target=jnp.where(first, jnp.finfo(dtype).eps * error, old.target),
        )

    def is_running(state: _Refinement) -> Array:
        return (state.passes < passes) & (state.error > state.target)

    zeros, zero = jax.tree.map(jnp.zeros_like, rhs), jnp.zeros((), dtype)
    start = _Refinement(jnp.zeros((), jnp.int32), zeros, rhs, zeros, zero, zeros, zero + 1, zero)
    last = while_loop(is_running, improve, start)
    return last.best, jnp.sqrt(safe_divide(jnp.finfo(dtype).eps * last.error, last.target))


def _total(tree: Any) -> Any:
    return sum(map(jnp.sum, jax.tree.leaves(tree)))


def _plus(a: Any, factor: Array | float, b: Any) -> Any:
    return jax.tree.map(lambda a, b: a + factor * b, a, b)
