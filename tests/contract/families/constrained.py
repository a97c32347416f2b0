"""The point nearest to a target on a sphere; with an active and a slack inequality and a bound."""

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from jaxopt_lite.core.registry import METHODS
from jaxopt_lite.minimization.constrained.method import ConstrainedMethod
from tests.contract.harness import Family

OURS = {name: m for name, m in METHODS["minimize"].items() if issubclass(m, ConstrainedMethod)}


def distance(theta):
    return lambda x: (x[0] - theta[0]) ** 2 + (x[1] - 1) ** 2 + (x[2] + 1) ** 2 + (x[3] - x[0]) ** 2


def start(theta):
    return np.array([1.0, 0.5, 0.5, 0.5], theta.dtype)


def solve(method, theta, **options):
    return jl.minimize(
        distance(theta),
        start(theta),
        eq=lambda x: x[3] - x[0] - theta[2],
        leq=lambda x: jnp.stack([x[0] ** 2 + x[1] ** 2 - theta[1], x[1] - 3]),
        lower=jnp.stack([-5, -5, 0.1 * theta[2], -np.inf]).astype(theta.dtype),
        method=method,
        **options,
    )


def solve_equalities(method, theta, **options):
    def eq(x):
        return [x[3] - x[0] - theta[2], x[0] ** 2 + x[1] ** 2 - theta[1], x[2] - 0.1 * theta[2]]

    return jl.minimize(distance(theta), start(theta), eq=eq, method=method, **options)


def exact(theta):
    x, y = np.sqrt(theta[1]) * np.array([theta[0], 1]) / np.hypot(theta[0], 1)
    return np.array([x, y, 0.1 * theta[2], x + theta[2]])


def sample(rng):
    return rng.uniform([1.5, 0.8, 0.2], [2.5, 1.5, 1.0])


FAMILIES = [
    Family(
        "minimize",
        solve,
        sample,
        exact,
        claims=lambda name: name in OURS and OURS[name].takes_bounds,
        variants={"augmented-lagrangian-matrix-free": jl.AugmentedLagrangian(matrix_free=True)},
    ),
    Family("minimize", solve_equalities, sample, exact, lambda name: name == "lagrange-newton"),
]
