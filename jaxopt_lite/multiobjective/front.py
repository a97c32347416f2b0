"""`pareto_front`."""

import itertools
import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lite.core.tolerances import ROUNDINGS
from jaxopt_lite.interface.layout import ravel
from jaxopt_lite.interface.settings import require_count
from jaxopt_lite.multiobjective.attainment import attain
from jaxopt_lite.multiobjective.dominance import non_dominated
from jaxopt_lite.multiobjective.objectives import Objectives
from jaxopt_lite.multiobjective.results import MultiobjectiveResult, ParetoFront
from jaxopt_lite.multiobjective.scalarization import sums
from jaxopt_lite.tracing.control import full_precision

# The weight, in units of their ranges, of the objectives that a solve would otherwise not care
# about. It breaks ties, so that no point is left that one of them could improve for free.
_TILT = 1e-4
_TOWARD_START = 0.05  # the ends often lie on bounds, where a start may be singular


def pareto_front(
    fun: Callable[..., Any], x0: Any, args: Any = (), *, points: int = 50, **options: Any
) -> ParetoFront:
    """Return evenly spread points of the Pareto front, concave parts included.

    Each objective is first minimised alone, which gives the ends of the front and the objectives'
    ranges. Goals are spread evenly between the ends, and one batched goal attainment solve moves
    each onto the front, along the diagonal in units of those ranges. So the objectives' units do
    not matter. The solves are local, and no point is evaluated outside the bounds.

    Args:
        fun: Returns two or more objectives, as a vector or a list.
        x0: The start, as any pytree.
        args: Further arguments of `fun`, `eq` and `leq`.
        points: How many. With three or more objectives, the largest even lattice within that.
        **options: The keywords of `minimize`. `method` has to take inequalities.

    Examples:
        >>> import jaxopt_lite as jl
        >>> concave = lambda x: [x, 1 - x**2]
        >>> front = jl.multiobjective.pareto_front(concave, 0.5, lower=0.0, upper=1.0, points=3)
        >>> print(abs(front.x).round(2), front.efficient)
        [0.   0.62 1.  ] [ True  True  True]

    References:
        I. Das and J. E. Dennis, Normal-boundary intersection, SIAM Journal on Optimization 8, 1998.
        A. Pascoletti and P. Serafini, Scalarizing vector optimization problems, Journal of
        Optimization Theory and Applications 42, 1984.
    """
    require_count("points", points)
    problem = Objectives.of(fun, x0, args, options)
    if not 2 <= problem.count <= points:
        raise ValueError(
            f"A front needs two or more objectives, and `points` at least as many: `fun` returns "
            f"{problem.count} and `points` is {points}."
        )
    alone = np.eye(problem.count, dtype=problem.start.dtype)
    rough = _ranges(sums(problem, alone).aux[0])
    ends = sums(problem, (alone + _TILT * (1 - alone)) / rough[None, :])
    corners, ranges = ends.aux[0], _ranges(ends.aux[0])
    places = lax.stop_gradient(jax.vmap(lambda x: ravel(x, problem.start.dtype))(ends.x))

    @full_precision
    def solve(fractions: Any) -> MultiobjectiveResult:
        start = (1 - _TOWARD_START) * (fractions @ places) + _TOWARD_START * problem.start
        # From a range below the goal, the level is near 1 and so has a size to be measured by.
        goals = fractions @ corners - ranges
        return attain(replace(problem, start=start), goals, ranges, _TILT / ranges)

    found = jax.vmap(solve)(_lattice(problem.count, points).astype(alone.dtype))
    efficient = non_dominated(jnp.where(found.success[:, None], found.fun, jnp.nan))
    return ParetoFront(
        **{f.name: getattr(found, f.name) for f in fields(found)}, efficient=efficient
    )


def _ranges(corners: Array) -> Array:
    """Return each objective's range over the ends; for one that does not vary, its size or 1."""
    ranges, sizes = jnp.ptp(corners, axis=0), jnp.max(jnp.abs(corners), axis=0)
    varies = ranges > ROUNDINGS * jnp.finfo(corners.dtype).eps * sizes
    return jnp.where(varies, ranges, jnp.where(sizes > 0, sizes, 1))


def _lattice(count: int, points: int) -> np.ndarray:
    """Return the finest regular grid of at most `points` on the simplex, from the first corner."""
    parts = 1
    while math.comb(parts + count, count - 1) <= points:
        parts += 1
    bars = np.array(list(itertools.combinations(range(parts + count - 1), count - 1)))
    return (np.diff(bars, prepend=-1, append=parts + count - 1)[::-1] - 1) / parts
