import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_lite.linalg.minres import solve_indefinite
from jaxopt_lite.linalg.saddle_point import factorize


@jax.jit
def solve(hessian, jacobian, softness, top, bottom):
    zero = 0 * top[0]
    system = factorize(hessian, jacobian, softness, zero + np.ones(len(top)), zero, zero)
    return *system.solve(top, bottom), system.shift


@pytest.mark.parametrize(("n", "m"), [(4, 3), (15, 14), (3, 30)])
def test_the_solution_is_that_of_a_system_with_the_right_inertia(n, m):
    rng = np.random.default_rng(0)
    for _ in range(10):
        root, jacobian = rng.normal(size=(n, n)), rng.normal(size=(m, n))
        softness = np.append([0, 0], 10 ** rng.uniform(-3, 3, m - 2))
        hessian, rhs = root + root.T, rng.normal(size=n + m)
        x, y, shift = solve(hessian, jacobian, softness, rhs[:n], rhs[n:])
        plain = np.block([[hessian, jacobian.T], [jacobian, -np.diag(softness)]])
        shifted = plain + float(shift) * np.diag(np.arange(n + m) < n)
        assert np.sum(np.linalg.eigvalsh(shifted) > 0) == n
        assert (shift == 0) == (np.sum(np.linalg.eigvalsh(plain) > 0) == n)
        assert_allclose(shifted @ np.append(x, y), rhs, atol=1e-6)


def test_minres_solves_a_badly_scaled_indefinite_system():
    rng = np.random.default_rng(1)
    root, units = rng.normal(size=(20, 20)), 10 ** rng.uniform(-3, 3, 20)
    matrix, x = (root + root.T) * np.outer(units, units), rng.normal(size=20) / units
    assert_allclose(solve_indefinite(lambda v: matrix @ v, x, matrix @ x), x, rtol=1e-6)
