"""Functions of two variables behind one switch, so that each method compiles once for them all."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_lite as jl

NAMES = ("nelder-mead", "powell", "coordinate", "newuoa")
every_method = pytest.mark.parametrize("method", NAMES)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


FUNCTIONS = {
    "rosenbrock": rosenbrock,
    "sphere": lambda x: jnp.sum(x * x) - 2,
    "first": lambda x: -x[0],
    "plane": lambda x: 1000 + x[0] - 2 * x[1],
    "log": lambda x: jnp.sum(x - jnp.log(x)),
    "ridge": lambda x: 10 * jnp.abs(x[0] - 2 * x[1]) + (x[0] - 1) ** 2,
    "maximum": lambda x: jnp.maximum(jnp.abs(x[0] - 1), jnp.abs(x[1] + 2)),
    "saddle": lambda x: x[0] * x[1] + jnp.sum(x**4),
    "trough": lambda x: x[0] + x[1] ** 2,
    "overflow": lambda x: x[1] ** 2 - jnp.exp(x[0]),
    "well": lambda x: -jnp.exp(-jnp.sum((x - 40) ** 2)),
    "cliff": lambda x: jnp.where(x[0] + x[1] < 1, 1e10, jnp.sum(x * x)),
    "hinge": lambda x: 1 + jnp.sum(jnp.maximum(x - 1, 0) + (x - 1) ** 2),
    "wall": lambda x: jnp.where(x[0] + x[1] < 1, jnp.nan, jnp.sum(x * x)),
}


@cache
def _solver(method):
    def solve(position, x0, lower, upper, units, scale, tol):
        chosen = partial(lax.switch, position, list(FUNCTIONS.values()))
        return jl.minimize(
            lambda x: scale * chosen(x / units),
            x0,
            lower=lower,
            upper=upper,
            method=method,
            tol=tol,
        )

    return jax.jit(solve)


def solve(method, name, x0, dtype, lower=-np.inf, upper=np.inf, units=1.0, scale=1.0, tol=None):
    """Minimise `scale * FUNCTIONS[name](x / units)`."""
    vectors = (np.broadcast_to(np.asarray(v, dtype), 2) for v in (x0, lower, upper, units))
    tol = np.finfo(dtype).eps ** 0.5 if tol is None else tol
    numbers = (np.asarray(number, dtype) for number in (scale, tol))
    return _solver(method)(np.int32(list(FUNCTIONS).index(name)), *vectors, *numbers)


def accuracy(dtype):
    """Values place a minimum to half their digits, less a factor for its conditioning."""
    return 20 * np.finfo(dtype).eps ** 0.5
