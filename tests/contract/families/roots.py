"""A non-symmetric system, the same with one variable on a bound, and one bracketed equation."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxopt_lite as jl
from tests.contract.harness import Family


def system(method, theta, **options):
    def residuals(x):
        return jnp.stack([x[0] ** 3 + x[1] - theta[0], jnp.exp(x[1]) - 0.5 * x[0] - theta[1]])

    return jl.root(residuals, np.array([1.5, 1.0], theta.dtype), method=method, **options)


def exact_system(theta):
    a = _solve(lambda a: a**3 + np.log(theta[1] + a / 2) - theta[0])
    return np.array([a, np.log(theta[1] + a / 2)])


def complementarity(method, theta, **options):
    return system(method, theta, lower=jnp.stack([0 * theta[2], 1 + theta[2]]), **options)


def exact_complementarity(theta):
    return np.array([np.cbrt(theta[0] - 1 - theta[2]), 1 + theta[2]])


def bracketed(method, theta, **options):
    def residual(x):
        return x**3 + theta[1] * x - theta[0]

    start = np.ones((), theta.dtype)
    return jl.root(residual, start, lower=0.0, upper=3 + theta[2], method=method, **options)


def exact_bracketed(theta):
    return _solve(lambda x: x**3 + theta[1] * x - theta[0])


def _solve(fun):
    return brentq(fun, 0.0, 5.0, xtol=1e-15, rtol=1e-15)


def sample(rng):
    return rng.uniform([3.0, 1.0, 0.3], [4.0, 2.0, 0.6])


VARIANTS = {"chord": jl.NewtonRoot(chord=True), "full-steps": jl.NewtonRoot(full_steps=True)}
SMOOTH = ("newton", "newton-krylov", "broyden")

FAMILIES = [
    Family(
        "root",
        system,
        sample,
        exact_system,
        SMOOTH.__contains__,
        variants=VARIANTS,
    ),
    Family("root", complementarity, sample, exact_complementarity, "semismooth-newton".__eq__),
    Family("root", bracketed, sample, exact_bracketed, "brent".__eq__),
]
