"""Random programs whose answers are known by construction, and a judge of results in NumPy."""

import jax
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite import Status

METHODS = [
    ("linprog", "interior-point"),
    ("linprog", "simplex"),
    ("quadprog", "interior-point"),
    ("quadprog", "active-set"),
    ("quadprog", "primal-dual-active-set"),
    ("quadprog", "wolfe"),
]
every_method = pytest.mark.parametrize(("entry", "method"), METHODS)


def solve(entry, method, data, **options):
    data = dict(data)
    P, q = data.pop("P"), data.pop("q")
    cost = (q,) if entry == "linprog" else (P, q)
    return getattr(jl, entry)(*cost, **data, method=method, **options)


def solve_all(entry, method, programs, dtype=float, **options):
    batch = jax.tree.map(lambda *lanes: np.stack(lanes).astype(dtype), *programs)
    results = jax.jit(jax.vmap(lambda data: solve(entry, method, data, **options)))(batch)
    return jax.tree.map(np.asarray, results)


def planted(rng, curved, status=Status.CONVERGED, n=6, m=9, p=2):
    """Return a degenerate program in small integers, and its optimum if it has one.

    It has a singular `P`, a repeated row, a row of zeros, dependent equalities, infinite limits,
    free and fixed variables, and active rows with a zero multiplier.
    """

    def integers(*shape):
        return rng.integers(-3, 4, shape).astype(float)

    def sparse(count):
        return rng.integers(1, 4, count) * (rng.random(count) < 0.5)

    x, A, E, root = integers(n), integers(m, n), integers(p, n), integers(n, n)
    root[rng.integers(0, n + 1) if curved else 0 :] = 0
    low, slack, high = sparse(n) * 1.0, sparse(m) * 1.0, sparse(n) + rng.integers(0, 2, n) * 1.0
    for gap in (low, slack, high):
        gap[rng.random(gap.size) < 0.25] = np.inf
    if status == Status.UNBOUNDED:
        ray = np.append(1, integers(n - 1).clip(-1, 1))
        for matrix in (E, root):
            matrix[:, 0] -= matrix @ ray
        A[A @ ray > 0] *= -1
        low[ray < 0] = high[ray > 0] = np.inf
    A[1], A[2] = A[0], 0
    if p > 1:
        E[1] = E[0] * 2 if rng.random() < 0.5 else E[1]
    P, b = root.T @ root, A @ x + slack
    q = -P @ x - A.T @ (sparse(m) * (slack == 0)) - E.T @ integers(p)
    q += sparse(n) * (low == 0) - sparse(n) * (high == 0)
    if status == Status.UNBOUNDED:
        q[0] -= q @ ray + 1
    if status == Status.INFEASIBLE:
        b[3:6] = A[3:6] @ x
        A[5], b[5] = -A[3] - A[4], -b[3] - b[4] - 1
    data = {"P": P, "q": q, "A_ub": A, "b_ub": b, "A_eq": E, "b_eq": E @ x}
    return data | {"lower": x - low, "upper": x + high}, x @ (P @ x / 2 + q)


def in_other_units(rng, data, decades):
    """Rescale variables, rows and objective. Return the program and the objective's factor."""

    def factors(*shape):
        return 2.0 ** np.round(rng.uniform(-decades, decades, shape) * np.log2(10))

    x, ub, eq, cost = (*(factors(data[key].size) for key in ("q", "b_ub", "b_eq")), factors())
    return {
        "P": cost * data["P"] * np.outer(x, x),
        "q": cost * data["q"] * x,
        "A_ub": data["A_ub"] * np.outer(ub, x),
        "b_ub": data["b_ub"] * ub,
        "A_eq": data["A_eq"] * np.outer(eq, x),
        "b_eq": data["b_eq"] * eq,
        "lower": data["lower"] / x,
        "upper": data["upper"] / x,
    }, cost


def lane(results, index):
    return jax.tree.map(lambda leaf: leaf[index], results)


def kkt_error(data, result):
    """Return the largest absolute error in the KKT conditions."""
    x, (eq, *signed) = np.asarray(result.x, float), map(np.asarray, result.multipliers)
    leq, lower, upper = signed
    gradient = data["P"] @ x + data["q"] + eq @ data["A_eq"] + leq @ data["A_ub"] - lower + upper
    slack = np.concatenate([data["b_ub"] - data["A_ub"] @ x, x - data["lower"], data["upper"] - x])
    natural = np.minimum(slack, np.concatenate(signed))
    return np.abs(np.concatenate([gradient, data["A_eq"] @ x - data["b_eq"], natural])).max()
