"""Designs of experiments: where to evaluate a function within a box.

A design has the structure of the bounds, with one more axis in front that counts the points. So
`jax.vmap(fun)(design)` evaluates it.
"""

import math
from typing import Any

import jax.numpy as jnp

from jaxopt_lite.global_search.designs import as_counts, grid_rows, grid_shape, latin_rows
from jaxopt_lite.global_search.domain import as_key, free_axes, from_unit, make_domain
from jaxopt_lite.interface.settings import require_count

__all__ = ["grid", "latin_hypercube"]


def grid(points: Any, *, lower: Any, upper: Any) -> Any:
    """Return every combination of evenly spaced values, the last variable changing fastest.

    A grid of more than 100 million points is refused.

    Args:
        points: How many values each variable takes, both bounds among them: one number, or one
            for each variable. A single value lies midway, and a fixed variable has only one.
        lower: Finite bounds, as any pytree. A scalar is spread over the shape of `upper`.
        upper: Likewise.

    Examples:
        >>> import jaxopt_lite as jl
        >>> jl.sample.grid([2, 3], lower=0.0, upper=[1.0, 4.0]).tolist()
        [[0.0, 0.0], [0.0, 2.0], [0.0, 4.0], [1.0, 0.0], [1.0, 2.0], [1.0, 4.0]]
    """
    box, layout = make_domain(lower, upper)
    shape = grid_shape(as_counts(points), layout.size, free_axes(box))
    unit = grid_rows(shape, jnp.arange(math.prod(shape), dtype=jnp.int32), box.lower.dtype)
    return layout.unravel(from_unit(box, unit))


def latin_hypercube(count: int, *, lower: Any, upper: Any, key: Any) -> Any:
    """Return random points, one in each of `count` equal slices of every variable's range.

    Unlike a grid, it may have any size in any dimension, and no value of a variable repeats.

    Args:
        count: The number of points.
        lower: Finite bounds, as any pytree. A scalar is spread over the shape of `upper`.
        upper: Likewise.
        key: A `jax.random` key, typed or legacy.

    Examples:
        >>> import jax, jaxopt_lite as jl
        >>> x = jl.sample.latin_hypercube(4, lower=0.0, upper=[4.0, 4.0], key=jax.random.key(0))
        >>> x.astype(int).sort(axis=0).T.tolist()
        [[0, 1, 2, 3], [0, 1, 2, 3]]

    References:
        M. D. McKay, R. J. Beckman and W. J. Conover, A comparison of three methods for selecting
        values of input variables in the analysis of output from a computer code, Technometrics
        21, 1979.
    """
    require_count("count", count)
    box, layout = make_domain(lower, upper)
    unit = latin_rows(as_key(key), count, layout.size, box.lower.dtype)
    return layout.unravel(from_unit(box, unit))
