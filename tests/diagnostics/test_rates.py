"""Orders of convergence."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.diagnostics import convergence_order


@pytest.mark.parametrize("order", [1.0, 1.618, 2.0, 3.0])
def test_finds_the_order_of_a_sequence(order):
    errors = [0.5]
    for _ in range(5):
        errors.append(0.7 * errors[-1] ** order)
    assert_allclose(convergence_order([*errors, 0.0]), order)


def test_reads_a_history_with_or_without_the_solution():
    fit = jl.least_squares(lambda x: jnp.exp(x) - 2, 2.0, method="gauss-newton", history=True)
    assert_allclose(convergence_order(fit), 2, atol=0.1)
    assert_allclose(convergence_order(fit.history, np.log(2)), 2, atol=0.1)


def test_too_little_to_go_on_is_an_error():
    with pytest.raises(ValueError, match="history=True"):
        convergence_order(jl.least_squares(lambda x: x - 2, 0.0))
    with pytest.raises(ValueError, match="fewer than three"):
        convergence_order([1.0, 0.1])
