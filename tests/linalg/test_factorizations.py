import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_lite.linalg.gram_schmidt import back_substitute, triangularize, with_diagonal
from jaxopt_lite.linalg.linearized import solve_matrix, solve_symmetric


@pytest.mark.parametrize("n", [1, 4, 11])
def test_damped_least_squares_matches_numpy(n):
    rng = np.random.default_rng(n)
    columns, damping = rng.standard_normal((n + 1, 60)) / 10, rng.uniform(0, 1, n)
    factor = jax.jit(lambda c: with_diagonal(triangularize(c), damping))(columns)
    matrix = np.vstack([columns[:-1].T, np.diag(damping)])
    expected = np.linalg.lstsq(matrix, np.append(columns[-1], np.zeros(n)))[0]
    assert_allclose(back_substitute(factor[:, :-1], factor[:, -1]), expected, rtol=1e-10)


@pytest.mark.parametrize("n", [3, 11])
def test_a_dependent_column_gets_a_zero_row(n):
    columns = np.random.default_rng(0).standard_normal((n + 1, 60))
    columns[1] = 3 * columns[0]
    factor = np.asarray(jax.jit(triangularize)(columns))
    assert not factor[1].any()
    assert_allclose(factor[:, :-1].T @ factor, columns[:-1] @ columns.T, atol=1e-10)


def test_units_do_not_decide_the_rank_of_a_matrix():
    units = np.array([1e-12, 1.0, 1e12])
    matrix = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 0]]) * np.outer(units, units)
    x = np.array([1.0, 2, 3]) / units
    assert_allclose(solve_matrix(matrix, matrix @ x), x, rtol=1e-9)


def test_a_matrix_free_solve_that_fails_is_nan():
    singular = lambda x: jnp.array([1.0, 0.0]) * x  # noqa: E731
    assert np.isnan(solve_symmetric(singular, jnp.zeros(2), jnp.ones(2))).all()
    assert_allclose(solve_symmetric(singular, jnp.zeros(2), jnp.array([3.0, 0])), [3, 0])


def test_small_solves_agree_with_the_pseudo_inverse_whatever_the_pivots():
    matrices = np.random.default_rng(0).standard_normal((300, 4, 4))
    matrices[:100, 0, 0] = np.append(0, np.logspace(-18, 0, 99))
    matrices[-1] = np.ones((4, 4))
    rhs = matrices @ np.ones(4)
    assert_allclose(jax.vmap(solve_matrix)(matrices, rhs), np.ones((300, 4)), rtol=1e-9)
