"""Problems in three variables whose functions are quadratics, given as data.

They all have one shape, so each method compiles once for all of them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl

DEEP = ["interior-point", "sqp"]
OTHERS = ["trust-sqp", "filter-sqp", "augmented-lagrangian", "penalty", "barrier"]
VARIANTS = {
    "bfgs": jl.SQP(hessian="bfgs", merit="augmented-lagrangian"),
    "l1": jl.Penalty("l1"),
    "inverse": jl.Barrier("inverse"),
    "matrix-free": jl.AugmentedLagrangian(matrix_free=True),
}


def methods(*names):
    """Run a test for these methods, of which the default is part of the quick run."""
    cases = [
        pytest.param(VARIANTS.get(n, n), id=n, marks=() if n == DEEP[0] else pytest.mark.slow)
        for n in names
    ]
    return pytest.mark.parametrize("method", cases)


general_methods = methods(*DEEP, *OTHERS, *VARIANTS)
convex_methods = methods(*DEEP, *OTHERS, *VARIANTS, "dual-ascent")


class Quadrics(NamedTuple):
    """`forms` are the objective, two equalities and two inequalities, in `(x, y, z, 1)`.

    `logs` are the factors of `log(x)` in each.
    """

    forms: np.ndarray
    logs: np.ndarray
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def values(self, x):
        v = jnp.append(x, 1)
        logarithm = jnp.log(jnp.where(jnp.any(self.logs != 0), x[0], 1))
        return jnp.sum(self.forms * jnp.outer(v, v)[None], axis=(1, 2)) + self.logs * logarithm


def form(function):
    """Return the matrix of a quadratic, from its values."""
    basis = np.eye(3)
    constant = function(0.0, 0.0, 0.0)
    if np.isinf(constant):
        return np.diag([0, 0, 0, constant])
    plus, minus = (np.array([function(*(s * e)) for e in basis]) for s in (1, -1))
    matrix = np.diag([*((plus + minus) / 2 - constant), constant])
    matrix[3, :3] = (plus - minus) / 2
    for i, j in ((1, 0), (2, 0), (2, 1)):
        matrix[i, j] = function(*(basis[i] + basis[j])) - plus[i] - plus[j] + constant
    return matrix


def pose(fun, x0, eq=(), leq=(), lower=-np.inf, upper=np.inf, logs=(0, 0, 0, 0, 0)):
    """Fill up with rows of zeros, and with inequalities whose limit is infinite."""
    eq = [*eq, *[lambda *_: 0.0] * (2 - len(eq))]
    leq = [*leq, *[lambda *_: -np.inf] * (2 - len(leq))]
    vectors = (np.broadcast_to(np.asarray(v, float), 3) for v in (x0, lower, upper))
    return Quadrics(
        np.stack([form(f) for f in (fun, *eq, *leq)]), np.asarray(logs, float), *vectors
    )


def random_convex(rng):
    """Draw a convex problem with a linear equality, in which the origin is strictly feasible."""
    roots, forms = rng.normal(size=(2, 3, 3)), np.zeros((5, 4, 4))
    forms[[0, 3], :3, :3] = roots @ roots.mT + 0.1 * np.eye(3)
    forms[[0, 1, 3, 4], 3, :3] = rng.normal(size=(4, 3)) * [[5], [1], [1], [1]]
    forms[3:, 3, 3] = -rng.uniform(0.1, 1, 2)
    x0, lower = 3 * rng.normal(size=3), -rng.uniform(0.1, 1, 3)
    return Quadrics(forms, np.zeros(5), x0, lower, np.full(3, 2.0))


def solve(p, method):
    return jax.device_get(_solve(p, method))


@partial(jax.jit, static_argnums=1)
def _solve(p, method):
    return jl.minimize(
        lambda x: p.values(x)[0],
        p.x0,
        eq=lambda x: p.values(x)[1:3],
        leq=lambda x: p.values(x)[3:],
        lower=p.lower,
        upper=p.upper,
        method=method,
        maxiter=300,
        history=True,
    )


def assert_kkt(p, result, accuracy=1e-6):
    """Check the KKT conditions in NumPy, with the multipliers of the result."""
    assert result.success, result.message
    x, (eq, leq, lower, upper) = jax.device_get((result.x, result.multipliers))
    v = np.append(x, 1)
    forms = np.where(np.isinf(p.forms), -1, p.forms)
    values, slopes = forms @ v @ v, (forms @ v + v @ forms)[:, :3]
    if p.logs.any():
        values, slopes[:, 0] = values + p.logs * np.log(x[0]), slopes[:, 0] + p.logs / x[0]
    size = 1 + np.abs(slopes[0]).max()
    slope = np.concatenate([[1], eq, leq]) @ slopes - lower + upper
    assert_allclose(slope, 0, atol=10 * accuracy * size)
    assert_allclose(values[1:3], 0, atol=accuracy)
    gaps = -np.concatenate([values[3:], p.lower - x, x - p.upper])
    duals = np.concatenate([leq, lower, upper])
    assert gaps.min() >= -accuracy
    assert duals.min() >= 0
    assert_allclose(np.where(duals > 0, gaps, 0) * duals, 0, atol=accuracy * size)


def assert_solves(p, method, x, accuracy=1e-6):
    result = solve(p, method)
    assert_kkt(p, result)
    assert_allclose(result.x[: len(x)], x, atol=accuracy)
    return result
