"""Sparse derivatives equal dense ones, in few passes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jaxopt_lite.derivatives import sparse_hessian, sparse_jacobian
from jaxopt_lite.derivatives.coloring import color_columns
from tests.derivatives.test_automatic import CUBES, looped_cube

X = np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize(
    ("fun", "passes"),
    [
        (lambda x: jnp.diff(x, 2) * x[1:-1], 3),
        (lambda x: x * x[0], 2),
        (lambda x: jnp.append(x**2, jnp.sum(x**3)), 2),
        (lambda x: jnp.where(x[1:] > 0, x[:-1], 0.0) + jax.nn.relu(x[1:]), 2),
        (lambda x: jnp.ones(3), 1),
    ],
    ids=["banded", "dense column", "dense row", "branches", "constant"],
)
def test_a_pattern_found_at_zero_holds_elsewhere(fun, passes):
    matrix = jax.jit(sparse_jacobian(fun, np.zeros(30)))(X)
    dense = jax.jit(jax.jacfwd(fun))(X)
    assert matrix.passes == passes
    assert_allclose(matrix.todense(), dense)
    assert_allclose(matrix @ X, dense @ X)


@CUBES
@pytest.mark.slow
def test_hessian_of_an_arrowhead_takes_two_passes_in_any_mode(cube):
    def fun(x, a):
        return a * x[0] * jnp.sum(cube(x))

    triangle = np.eye(30) + (np.arange(30) == 0)[:, None] if cube is looped_cube else None
    matrix = jax.jit(sparse_hessian(fun, X, (1.0,), pattern=triangle))(X, 2.0)
    assert matrix.passes == 2
    assert_allclose(matrix.todense(), jax.jit(jax.hessian(lambda x: 2 * x[0] * jnp.sum(x**3)))(X))
    assert_allclose(jax.jit(sparse_jacobian(cube, X))(X).data, 3 * X**2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_random_hessians_are_recovered_from_a_triangle(seed):
    upper = scipy.sparse.triu(scipy.sparse.random_array((30, 30), density=0.15, rng=seed))
    dense = upper.toarray()
    matrix = jax.jit(sparse_hessian(lambda x: x @ dense @ x, X, pattern=upper))(X)
    assert_allclose(matrix.todense(), dense + dense.T)


def test_every_entry_is_alone_in_the_colour_that_it_is_read_from():
    rng = np.random.default_rng(1)
    for _ in range(200):
        marks = rng.random((12, 12)) < rng.uniform(0.02, 0.3)
        marks |= marks.T
        rows, columns = np.nonzero(marks)
        for symmetric in (False, True):
            colors = color_columns(rows, columns, marks.shape, symmetric)
            counts = marks.astype(int) @ np.eye(12, dtype=int)[colors]
            read = (colors[columns] <= colors[rows]) | (not symmetric)
            assert np.all(counts[rows, colors[columns]][read] == 1)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="`pattern`"):
        sparse_jacobian(jnp.sin, X, pattern=np.eye(3))
    with pytest.raises(TypeError, match="`pattern`"):
        jax.jit(lambda x: sparse_jacobian(jnp.sin, x)(x))(X)
    with pytest.raises(ValueError, match="`x`"):
        sparse_jacobian(jnp.sin, X, pattern=np.eye(30))(X[:3])
