"""A smooth well, with bounds for the method that needs them and open for the others."""

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from tests.contract.harness import Family


def minimize_scalar(method, theta, **options):
    def well(x):
        return theta[0] * jnp.exp(x) + theta[1] * jnp.exp(-2 * x)

    if method.name == "lipschitz":
        options |= {"lower": -0.5, "upper": 1.5}
    return jl.minimize_scalar(well, x0=np.ones((), theta.dtype), method=method, **options)


def exact(theta):
    return np.log(2 * theta[1] / theta[0]) / 3


def sample(rng):
    return rng.uniform([0.5, 1.0], [1.0, 2.0])


FAMILIES = [Family("minimize_scalar", minimize_scalar, sample, exact)]
