"""The second-derivative test and condition numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_lite.diagnostics import classify, condition


@pytest.mark.parametrize(
    ("fun", "x", "kind"),
    [
        (lambda x: x**4 - 2 * x**2, 1e-20, "maximum"),
        (lambda x: 1e-12 * (x**4 - 2 * x**2), 1.0, "minimum"),
        (lambda x: 1e-12 * (x**4 - 2 * x**2), 0.9, "not stationary"),
        (lambda x: 1e12 * x[0] ** 2 - 1e-12 * x[1] ** 2, [0, 0], "saddle"),
        (lambda p: p["a"] * p["b"], {"a": 0.0, "b": 0.0}, "saddle"),
        (lambda x: x**3, 1e-9, "degenerate"),
        (lambda x: x**4, 0.0, "degenerate"),
        (lambda x: (0.3 * x[0] - 0.7 * x[1]) ** 2, [0.7, 0.3], "degenerate"),
        (lambda x: x[0] ** 2 + 1e-9 * x[1], [0, 0], "not stationary"),
        (lambda x: (x[0] - x[1]) ** 2 + x[0] + x[1], [0, 0], "not stationary"),
    ],
)
@pytest.mark.rounding
def test_classify_names_the_point_in_any_units(fun, x, kind, dtype):
    assert classify(fun, x) == kind


def test_scale_says_how_near_is_near():
    assert classify(lambda x, a: (x - a) ** 2, 2e-12, (1e-12,), scale=1e-12) == "not stationary"


def test_classify_refuses_what_it_cannot_judge():
    with pytest.raises(ValueError, match="one number"):
        classify(jnp.sin, [1.0, 2.0])
    with pytest.raises(ValueError, match="NaN or infinite"):
        classify(jnp.sqrt, 0.0)


def test_condition_is_that_of_the_jacobian_and_scaling_removes_units():
    matrix = np.random.default_rng(0).normal(size=(5, 3)) * np.array([[1e-4, 1, 1e4]])
    found = jax.jit(lambda x: condition(lambda x: matrix @ x, x))(np.ones(3))
    assert_allclose(found, np.linalg.cond(matrix), rtol=1e-6)
    assert condition(lambda x: matrix @ x, np.ones(3), scaled=True) < 100


def test_a_singular_hessian_has_infinite_condition():
    assert condition(lambda x: x[0] ** 2, [1.0, 1.0]) == np.inf
