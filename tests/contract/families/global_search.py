"""Two wells, of which the data choose the deeper; the second variable ends on a moving bound."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxopt_lite as jl
from tests.contract.harness import Family


def wells(x, tilt):
    return (x**2 - 1) ** 2 + tilt * x


def solve(method, theta, **options):
    return jl.minimize_global(
        lambda x: wells(x[0], theta[0] + 0.2 * x[1]) + 2 * x[1],
        lower=jnp.stack([-1.8, theta[1]]).astype(theta.dtype),
        upper=1.6,
        key=jax.random.key(0),
        method=method,
        **options,
    )


def exact(theta):
    return np.array([deeper_well(theta[0] + 0.2 * theta[1]), theta[1]])


def solve_on_a_line(method, theta, **options):
    """One variable keeps the models of several hundred lanes affordable."""
    lower, key = np.array(-1.8, theta.dtype), jax.random.key(0)
    return jl.minimize_global(
        wells, theta[0] + 0.2 * theta[1], lower=lower, upper=1.6, key=key, method=method, **options
    )


def deeper_well(tilt):
    ends = sorted(-np.sign(tilt) * np.array([0.9, 1.5]))
    return brentq(lambda x: 4 * x * (x**2 - 1) + tilt, *ends, xtol=1e-15, rtol=1e-15)


def sample(rng):
    return np.array([rng.choice([-1, 1]) * rng.uniform(0.5, 1.0), rng.uniform(0.1, 0.5)])


FAMILIES = [
    Family(
        "minimize_global",
        solve,
        sample,
        exact,
        claims=lambda name: name != "kriging",
    ),
    Family(
        "minimize_global",
        solve_on_a_line,
        sample,
        lambda theta: exact(theta)[0],
        claims=lambda name: name == "kriging",
        accuracy={"float32": 2e-3, "float64": 1e-3},
    ),
]
