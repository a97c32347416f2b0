"""Designs of experiments."""

import itertools

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl


@pytest.mark.rounding
def test_a_grid_is_the_product_of_even_ranges_and_meets_the_bounds_exactly(dtype):
    lower, upper = np.array([[-0.1, 3.0, 7.0, 0.0], [0.7, 1e4, 7.0, 1.0]], dtype)
    design = jax.jit(lambda: jl.sample.grid([42, 3, 5, 1], lower=lower, upper=upper))()
    axes = np.linspace(lower[0], upper[0], 42), np.linspace(3, 1e4, 3), [7], [0.5]
    chex.assert_type(design, dtype)
    assert_allclose(design, list(itertools.product(*axes)), rtol=1e-6, atol=1e-7)
    assert_array_equal(np.asarray(design)[[0, -1], :3], [lower[:3], upper[:3]])


def test_a_latin_hypercube_fills_each_slice_of_each_variable_once_in_its_own_order():
    def design(key):
        return jl.sample.latin_hypercube(50, lower={"a": -1, "b": [0, 0]}, upper=4, key=key)

    designs = jax.device_get(jax.jit(jax.vmap(design))(jax.random.split(jax.random.key(0), 3)))
    unit = np.concatenate([(designs["a"][..., None] + 1) / 5, designs["b"] / 4], axis=-1)
    orders = np.floor(50 * unit).transpose(0, 2, 1).reshape(9, 50)
    assert_array_equal(np.sort(orders), np.tile(np.arange(50), (9, 1)))
    assert np.abs(np.corrcoef(orders) - np.eye(9)).max() < 0.5


@pytest.mark.parametrize(
    ("points", "size", "message"),
    [
        (10, 12, "1,000,000,000,000 points"),
        (10, 5000, r"about 1e\+5000 points"),
        ([2, 3], 3, "`points` has 2 counts for 3 variables"),
        (0, 1, "`points` must be a whole number"),
        (2.5, 1, "`points` must be a whole number"),
    ],
)
def test_a_bad_or_huge_grid_is_refused(points, size, message):
    with pytest.raises(ValueError, match=message):
        jl.sample.grid(points, lower=np.zeros(size), upper=1)
