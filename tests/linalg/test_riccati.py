"""Matrices in stages and Riccati's recursion, against the same matrices written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_lite.linalg import riccati, stagewise

SIZES = stagewise.Sizes(stages=4, states=2, controls=2, parameters=1, terminal=1, path=(1, 1))
VARIABLES, CONTINUITY, ROWS = 17, 8, 17


def random_system(rng, curvature, rigid):
    jacobian, hessian = jax.tree.map(
        lambda block: rng.normal(size=block.shape), stagewise.blank(SIZES, float)
    )
    hessian = jax.tree.map(lambda block: (block + block.mT) / 2, hessian)
    softness = rng.choice([0.3, 2, np.inf], ROWS)
    softness[: CONTINUITY if rigid else 2], softness[CONTINUITY] = 0, 0
    free = ~np.isin(np.arange(VARIABLES), [3, 10])  # a control and a state
    return riccati.System(hessian, jacobian, np.full(VARIABLES, curvature), softness, free)


@pytest.mark.parametrize("rigid", [True, False])
def test_the_solution_and_the_shift_are_those_of_the_dense_system(rigid):
    @jax.jit
    def solve(system, rhs):
        factors = riccati.factorize(system, jnp.ones(VARIABLES), 0.0, *jnp.zeros(2), rigid)
        H, J = (jax.vmap(a.times, out_axes=1)(jnp.eye(VARIABLES)) for a in system[:2])
        return jnp.concatenate(factors.solve(rhs[:VARIABLES], rhs[VARIABLES:])), factors.shift, H, J

    rng, shifts = np.random.default_rng(0), []
    for curvature in [0.0, 2.0, 10.0] * 3:
        system, rhs = random_system(rng, curvature, rigid), rng.normal(size=VARIABLES + ROWS)
        found, shift, H, J = map(np.asarray, solve(system, rhs))
        kept = np.append(system.free, np.isfinite(system.softness))

        def matrix(shift, H=H, J=J, system=system, kept=kept):
            top = H + np.diag(system.diagonal + shift)
            return np.block([[top, J.T], [J, -np.diag(system.softness)]])[kept][:, kept]

        def has_right_inertia(shift, system=system, matrix=matrix):
            return (np.linalg.eigvalsh(matrix(shift)) > 0).sum() == system.free.sum()

        assert_allclose(found[kept], np.linalg.solve(matrix(shift), rhs[kept]), atol=1e-8)
        assert not found[~kept].any()
        assert has_right_inertia(shift)
        assert shift == 0 or not has_right_inertia(shift / 8)
        shifts.append(shift)
    assert 0 < np.count_nonzero(shifts) < len(shifts)
