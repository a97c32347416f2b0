"""Minima at a kink that `theta` moves, with a smooth direction along it and an active bound."""

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from tests.contract.harness import Family

KINKED = ("subgradient", "proximal-point", "tikhonov")


def start(theta):
    return np.array([3.0, -1.0, 2.0], theta.dtype)


def smooth(x, theta):
    return jnp.exp(x[0]) - theta[0] * x[0] + (x[1] - theta[1] * x[0]) ** 2 / 4 + x[2] ** 2 + x[2]


def lower(theta):
    return jnp.stack([-5.0, -np.inf, theta[2]]).astype(theta.dtype)


def solve_composite(method, theta, **options):
    """The term is a setting, so the method is made anew from `theta`."""
    term = jl.prox.l1(theta[2] * np.array([1, 9, 0], theta.dtype))
    method = jl.ProximalGradient(prox=term, accelerated=method.accelerated)
    return jl.minimize(smooth, start(theta), (theta,), lower=lower(theta), method=method, **options)


def exact_composite(theta):
    first = 0.5
    for _ in range(8):
        slope = np.exp(first) - theta[0] + theta[2] + theta[1] ** 2 * first / 2
        first -= slope / (np.exp(first) + theta[1] ** 2 / 2)
    return np.array([first, 0, theta[2]])


def solve_kinked(method, theta, **options):
    def fun(x):
        disc = x[0] ** 2 + x[1] ** 2 - theta[1]
        return (x[0] - theta[0]) ** 2 + (x[1] - 1) ** 2 + 3 * jnp.maximum(disc, 0) + x[2]

    return jl.minimize(fun, start(theta), lower=lower(theta), method=method, **options)


def exact_kinked(theta):
    return np.array(
        [*np.sqrt(theta[1]) * np.array([theta[0], 1]) / np.hypot(theta[0], 1), theta[2]]
    )


def solve_split(method, theta, **options):
    """Total variation of three samples, of which the first two merge."""
    data = theta[0] * np.array([0, 0, 1], theta.dtype) + theta[1] * np.array(
        [0.1, 0, 0], theta.dtype
    )
    misfit = jl.prox.squared_l2().shifted(data)
    return jl.primal_dual(
        misfit, jl.prox.l1(theta[2]), jnp.diff, start(theta), method=method, **options
    )


def exact_split(theta):
    merged = (0.1 * theta[1] + theta[2]) / 2
    return np.array([merged, merged, theta[0] - theta[2]])


def sample(rng):
    return rng.uniform([2.0, 0.8, 0.3], [2.5, 1.0, 0.6])


FAMILIES = [
    Family(
        "minimize", solve_composite, sample, exact_composite, lambda n: n == "proximal-gradient"
    ),
    Family("minimize", solve_kinked, sample, exact_kinked, lambda name: name in KINKED[1:]),
    # These two stop at a looser default `tol`: 1e-3 on the slope, and 1e-6 on the duality gap.
    Family(
        "minimize",
        solve_kinked,
        sample,
        exact_kinked,
        lambda name: name == "subgradient",
        accuracy={"float32": 2e-3, "float64": 2e-3},
    ),
    Family(
        "primal_dual", solve_split, sample, exact_split, accuracy={"float32": 4e-3, "float64": 1e-3}
    ),
]
