"""The small CUTEst problems of `cutest/SOURCE.md`, and its rule for judging a point."""

import csv
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import nnls

from benchmarks.sets import DATA


class Problem(NamedTuple):
    name: str
    fun: Callable
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    eq: Callable | None
    leq: Callable | None
    reference: float


class Verdict(NamedTuple):
    solved: bool
    false_success: bool
    value: float
    violation: float
    kkt: float


def rows(*classes):
    """Return the reference rows of "unconstrained", "bounded" or "constrained" problems."""
    path = DATA / "cutest" / "reference.csv"
    table = csv.DictReader(path.read_text().splitlines()) if path.exists() else []
    return [row for row in table if row["class"] in classes]


def load(row):
    """Build a problem. float64 must be on."""
    import sif2jax  # slow to import

    source = getattr(sif2jax.cutest, row["name"])()
    x0 = np.asarray(source.y0, float)
    bounds = getattr(source, "bounds", None) or (-np.inf, np.inf)
    lower, upper = (np.broadcast_to(np.asarray(bound, float), x0.shape) for bound in bounds)

    def part(index, sign, count):
        def constraint(x):
            with jax.numpy_rank_promotion("allow"):
                return sign * ravel_pytree(source.constraint(x)[index])[0]

        return constraint if int(count) else None

    def fun(x):
        with jax.numpy_rank_promotion("allow"):
            return jnp.reshape(source.objective(x, source.args), ())

    eq, leq = part(0, 1, row["n_eq"]), part(1, -1, row["n_ineq"])
    return Problem(row["name"], fun, x0, lower, upper, eq, leq, float(row["reference"]))


def judge(problem, x, success):
    """Judge a point by its objective, violation and KKT residual, whatever the solver said."""
    x = np.asarray(x, float)

    def values(x):
        eq, leq = (f(x) if f else jnp.zeros(0) for f in (problem.eq, problem.leq))
        return problem.fun(x), jnp.concatenate([eq, -eq, leq])

    (value, c), (gradient, jacobian) = jax.device_get(
        jax.jit(lambda x: (values(x), jax.jacrev(values)(x)))(x)
    )
    c = np.concatenate([c, problem.lower - x, x - problem.upper])
    jacobian = np.concatenate([jacobian, -np.eye(len(x)), np.eye(len(x))])
    slack = np.maximum(-c, 0)
    slack[: 2 * (len(problem.eq(x)) if problem.eq else 0)] = 0
    violation, real = max(c.max(), 0.0), np.isfinite(slack)
    size = np.maximum(1, np.abs(x))
    matrix = np.concatenate([(jacobian[real] * size).T, np.diag(slack[real])])
    target = np.concatenate([-size * gradient, np.zeros(real.sum())])
    kkt = np.inf
    if np.isfinite(matrix).all() and np.isfinite(target).all():
        residual = nnls(matrix, target, maxiter=10_000)[1] if real.any() else np.linalg.norm(target)
        kkt = residual / max(1, abs(value))
    excess = (value - problem.reference) / max(1, abs(problem.reference))
    solved = violation <= 1e-6 and (excess <= 1e-6 or kkt <= 1e-6)
    wrong = not (violation <= 1e-5 and (excess <= 1e-3 or kkt <= 1e-3))
    return Verdict(bool(solved), bool(success and wrong), float(value), violation, kkt)
