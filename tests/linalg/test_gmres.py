"""Restarted GMRES."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_lite.linalg.gmres import gmres


@pytest.mark.parametrize(("restart", "cycles"), [(12, 1), (3, 100)])
@pytest.mark.rounding
def test_solves_non_symmetric_systems_of_any_size_of_entries(restart, cycles, dtype):
    rng = np.random.default_rng(0)
    sizes = np.array([1e-20, 1, 1e20])[:, None, None]
    matrices = (sizes * (rng.normal(size=(3, 12, 12)) + 6 * np.eye(12)[None])).astype(dtype)
    x = rng.normal(size=12).astype(dtype)
    rtol = 10 * np.finfo(dtype).eps
    found = jax.vmap(lambda a: gmres(lambda v: a @ v, a @ x, rtol, restart, cycles))(matrices)
    assert_allclose(found, [x] * 3, atol=100 * rtol)


@pytest.mark.parametrize(
    ("rhs", "residual"), [([0.0, 0, 0], 0), ([1.0, 2, 0], 0), ([0.0, 0, 1], 1)]
)
def test_a_singular_system_gets_a_finite_answer_of_least_residual(rhs, residual):
    diagonal = np.array([1.0, 2.0, 0.0])
    x = gmres(lambda v: diagonal * v, jax.numpy.array(rhs), 1e-14, 3, 5)
    assert_allclose(np.linalg.norm(diagonal * x - np.array(rhs)), residual, atol=1e-13)
