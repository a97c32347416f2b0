"""A convex objective with a coupling; under bounds, one of them is active and the others slack."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxopt_lite as jl
from jaxopt_lite.core.registry import METHODS
from jaxopt_lite.minimization.smooth.method import SmoothMethod
from tests.contract.harness import Family

SMOOTH = {name: m for name, m in METHODS["minimize"].items() if issubclass(m, SmoothMethod)}


def objective(x, theta):
    coupling = (x[1] - theta[1] * x[0]) ** 2 + (x[2] - 0.2 * x[1]) ** 2
    return jnp.exp(x[0]) - theta[0] * x[0] + coupling + 0.5 * (x[2] + theta[2]) ** 2


def solve(method, theta, **options):
    x0 = np.array([0.3, 0.8, 0.4], theta.dtype)
    return jl.minimize(lambda x: objective(x, theta), x0, method=method, **options)


def solve_bounded(method, theta, **options):
    lower = jnp.stack([-5.0, -np.inf, 0.1 * theta[2]]).astype(theta.dtype)
    return solve(method, theta, lower=lower, upper=9.0, **options)


def exact(theta, bounded=False):
    """The last two variables solve a linear system, which leaves one equation in the first."""

    def point(first):
        matrix = [[2.08, -0.4], [0, 1] if bounded else [-0.4, 3]]
        rhs = [2 * theta[1] * first, 0.1 * theta[2] if bounded else -theta[2]]
        return np.array([first, *np.linalg.solve(matrix, rhs)])

    def slope(first):
        return np.exp(first) - theta[0] - 2 * theta[1] * (point(first)[1] - theta[1] * first)

    return point(brentq(slope, -3, 3, xtol=1e-15, rtol=1e-15))


def sample(rng):
    return rng.uniform([2.0, 0.5, 0.6], [3.0, 1.0, 1.0])


FAMILIES = [
    Family(
        "minimize",
        solve,
        sample,
        exact,
        claims=lambda name: name in SMOOTH and not SMOOTH[name].takes_bounds,
    ),
    Family(
        "minimize",
        solve_bounded,
        sample,
        lambda theta: exact(theta, bounded=True),
        claims=lambda name: name in SMOOTH and SMOOTH[name].takes_bounds,
    ),
]
