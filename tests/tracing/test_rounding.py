"""The running error bound, beside the true error of float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_lite.tracing.program import trace
from jaxopt_lite.tracing.rounding import rounding_error

FUNCTIONS = {
    "cancellation": lambda xp, x: (x + 1000) - 1000,
    "expanded square": lambda xp, x: x * x - 2.5 * x + 1.5625,
    "library function": lambda xp, x: xp.exp(x / 64) - 1,
    "sum": lambda xp, x: xp.sum(x * xp.asarray([300, -300, 1], x.dtype)) * xp.ones_like(x),
    "product": lambda xp, x: xp.asarray([[64, -64, 1], [1, 2, 3], [0, 0, 1]], x.dtype) @ x,
}


def bound(function, x, error):
    return rounding_error(trace("fun", function, x), x, error)


@pytest.mark.rounding
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_bound_holds_and_is_of_the_size_of_the_error(name):
    def function(x):
        return FUNCTIONS[name](jnp, x)

    points = np.random.default_rng(0).uniform(1, 1.5, (500, 3)).astype(np.float32)
    exact = np.array([FUNCTIONS[name](np, x) for x in points.astype(float)])
    errors = np.abs(np.asarray(jax.vmap(function)(points), float) - exact)
    bounds = np.asarray(jax.vmap(lambda x: bound(function, x, 0 * x))(points))
    assert np.all(errors <= 2 * bounds)
    assert errors.max() > bounds.max() / 20


def test_the_error_of_a_variable_passes_through_slopes_and_not_through_jumps():
    x, error = jnp.array([2.0, 1e-3]), jnp.full(2, 0.01)
    found = bound(lambda x: jnp.stack([x[0] ** 3, jnp.where(x[1] > 0, 1.0, -1.0)]), x, error)
    np.testing.assert_allclose(found, [0.12, 0], atol=1e-9)
