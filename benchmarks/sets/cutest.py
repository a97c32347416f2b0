"""The small CUTEst problems of `cutest/SOURCE.md`, and its rule for judging a point."""

import ast
import csv
import sys
from collections.abc import Callable
from functools import cache, lru_cache
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType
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
    error: float


def rows(*classes):
    """Return the reference rows of "unconstrained", "bounded" or "constrained" problems."""
    path = DATA / "cutest" / "reference.csv"
    table = csv.DictReader(path.read_text().splitlines()) if path.exists() else []
    return [row for row in table if row["class"] in classes]


@cache
def _modules():
    """Map class names to sif2jax's modules, and let those be imported one by one.

    Importing the package itself builds a thousand problems, which takes over a minute. So its
    packages are entered without running their `__init__`.
    """
    root = Path(find_spec("sif2jax").origin).parent
    for folder in [root, root / "cutest", *root.glob("cutest/_[a-z]*/")]:
        name = ".".join(folder.relative_to(root.parent).parts)
        sys.modules.setdefault(name, ModuleType(name)).__path__ = [str(folder)]
    return {
        alias.name: f"sif2jax.cutest.{path.parent.name}.{node.module}"
        for path in root.glob("cutest/_[a-z]*/__init__.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }


def _definition(name):
    with jax.numpy_rank_promotion("allow"):
        if jax.config.jax_enable_x64:
            return getattr(import_module(_modules()[name]), name)
        # Some modules make their arrays on import, so float32 needs an import of its own.
        with jax.enable_x64(True):
            spec = import_module(_modules()[name]).__spec__
        module = module_from_spec(spec)
        spec.loader.exec_module(module)
        return getattr(module, name)


def load(row):
    """Build a problem, in float64 if that is on."""
    source = _definition(row["name"])()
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


@lru_cache(maxsize=1)
def _linearization(fun: Callable, eq: Callable | None, leq: Callable | None) -> Callable:
    """Compile the values and their derivatives, once for all the points judged in a row."""

    def values(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        return fun(x), *(f(x) if f else jnp.zeros(0) for f in (eq, leq))

    return jax.jit(lambda x: (values(x), jax.jacrev(values)(x)))


def judge(problem, x, success, tolerance=1e-6, rounding=0.0):
    """Judge a point by its objective, violation and KKT residual, whatever the solver said.

    The defaults give the rule of `SOURCE.md`. In the objective and the violation, what a change of
    each variable by its `rounding` would explain does not count.
    """
    x = np.asarray(x, float)
    (value, h, g), (gradient, dh, dg) = jax.device_get(
        _linearization(problem.fun, problem.eq, problem.leq)(x)
    )

    def explained(derivative: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(derivative), posinf=0) @ np.broadcast_to(rounding, x.shape)

    c = np.concatenate([h, -h, g, problem.lower - x, x - problem.upper])
    jacobian = np.concatenate([dh, -dh, dg, -np.eye(len(x)), np.eye(len(x))])
    slack = np.maximum(-c, 0)
    slack[: 2 * len(h)] = 0
    violation, real = max((c - explained(jacobian)).max(), 0.0), np.isfinite(slack)
    size = np.maximum(1, np.abs(x))
    matrix = np.concatenate([(jacobian[real] * size).T, np.diag(slack[real])])
    target = np.concatenate([-size * gradient, np.zeros(real.sum())])
    kkt = np.inf
    if np.isfinite(matrix).all() and np.isfinite(target).all():
        residual = nnls(matrix, target, maxiter=10_000)[1] if real.any() else np.linalg.norm(target)
        kkt = residual / max(1, abs(value))
    excess = (value - problem.reference - explained(gradient)) / max(1, abs(problem.reference))
    suboptimality = np.fmin(excess, kkt)
    error = float(np.maximum(violation, suboptimality))
    wrong = not (violation <= 10 * tolerance and suboptimality <= tolerance**0.5)
    return Verdict(error <= tolerance, bool(success and wrong), float(value), violation, kkt, error)
