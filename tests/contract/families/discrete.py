"""Two whole and two continuous variables, with rows and a bound that `theta` moves."""

from functools import partial
from itertools import product

import numpy as np

import jaxopt_lite as jl
from tests.contract.harness import Family

COST = np.array([-3, -1.5, 0.2, 0.1])
ROWS = np.array([[-0.5, 1, 0, 0], [5, 1, 0, 0], [0.5, 1, 0, 0], [1, 1, -2, -1]])
# Rounding the relaxation is infeasible within the first limits, and optimal within the second.
TO_SEARCH, TO_ROUND = np.array([5, 45, 10, 9]), np.array([5, 46.5, 10.2, 9])


def solve(limits, method, theta, **options):
    cast = partial(np.asarray, dtype=theta.dtype)
    last = cast([0, 0, 0, 1])
    return jl.milp(
        cast(COST),
        cast(ROWS) - theta[0] * cast(np.outer(last, [0, 0, 1, 0])),
        cast(limits) + theta[1] * last,
        integrality=[1, 1, 0, 0],
        lower=theta[2] * last,
        method=method,
        **options,
    )


def exact(limits, theta):
    """Try all whole pairs. The third variable is the cheaper way to meet the last row."""
    pairs = np.array(list(product(range(11), repeat=2)))
    third = np.maximum(pairs.sum(axis=1) - limits[3] - theta[1] - theta[2], 0) / (2 + theta[0])
    points = np.column_stack([pairs, third, np.full(len(pairs), theta[2])])
    points = points[np.all(points @ ROWS[:3].T <= limits[:3], axis=1)]
    return points[np.argmin(points @ COST)]


def family(name, limits):
    return Family(
        "milp",
        partial(solve, limits),
        lambda rng: rng.uniform(0.1, 0.5, 3),
        partial(exact, limits),
        claims=lambda claimed: claimed == name,
    )


FAMILIES = [family("branch-and-bound", TO_SEARCH), family("round", TO_ROUND)]
