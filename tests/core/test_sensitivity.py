"""The derivative rules that all families share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl

WITH_A_CONSTANT_FIELD = {
    "violation": lambda c: jl.minimize(lambda x: (x - c) ** 2, 1.0, lower=0.0).x,
    "aux": lambda c: jl.minimize(lambda x: ((x - c) ** 2, 7.0), 1.0, has_aux=True).x,
    "multipliers": lambda c: jl.quadprog(np.eye(1), -c[None]).x[0],
}


@pytest.mark.parametrize("field", WITH_A_CONSTANT_FIELD)
def test_a_batch_has_a_hessian_though_a_field_is_the_same_in_every_lane(field):
    def total(p):
        return jax.vmap(WITH_A_CONSTANT_FIELD[field])(p**3 * jnp.array([1.0, 2.0])).sum()

    assert_allclose(jax.hessian(total)(1.5), 27, rtol=1e-8)
