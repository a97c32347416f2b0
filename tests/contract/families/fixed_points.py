"""A non-symmetric contraction, with few variables and with too many for a dense derivative."""

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from tests.contract.harness import Family


def image(x, theta, xp):
    return theta[0] * xp.cos(xp.roll(x, 1)) + theta[1] * xp.sin(
        x + np.arange(len(x), dtype=x.dtype)
    )


def family(size, **more):
    def solve(method, theta, **options):
        start = np.ones(size, theta.dtype)
        return jl.fixed_point(lambda x: image(x, theta, jnp), start, method=method, **options)

    def exact(theta):
        x = np.ones(size)
        for _ in range(120):
            x = image(x, theta, np)
        return x

    def sample(rng):
        return rng.uniform([0.3, 0.1], [0.5, 0.2])

    return Family("fixed_point", solve, sample, exact, **more)


FAMILIES = [
    family(3, variants={"relaxed": jl.FixedPointIteration(relaxation=0.7)}),
    family(20, claims=lambda _: False, variants={"anderson-matrix-free": jl.Anderson()}),
]
