import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxopt_lite as jl
from benchmarks.denoising import denoise, images, objectives


@pytest.mark.parametrize(
    "size", [32, pytest.param(512, marks=[pytest.mark.slow, pytest.mark.optimized])]
)
def test_an_image_is_denoised_to_the_stated_duality_gap(size):
    clean, noisy = images(size)
    result = denoise(noisy, tol=1e-4)
    primal, dual = objectives(noisy, result)
    assert result.success
    assert 0 <= primal - dual <= 1.01e-4 * primal
    assert_allclose([result.fun, result.gap], [primal, primal - dual], rtol=0.02)
    assert np.std(result.x - clean) < np.std(noisy - clean) / 2


def test_basis_pursuit_agrees_with_a_linear_program_in_any_units():
    for seed, (unit, worth) in enumerate([(1, 1), (1e-5, 1e3), (1e5, 1e-3)] * 2):
        A = np.random.default_rng(seed).normal(size=(8, 16))
        b = A[:, :3] @ [1.0, -2.0, 0.5]
        program = linprog(np.ones(32), A_eq=np.hstack([A, -A]), b_eq=b)
        target = jl.prox.box(b * worth, b * worth)
        result = jl.primal_dual(jl.prox.l1(), target, A * worth / unit, np.zeros(16))
        assert result.success
        assert result.gap == np.inf
        assert_allclose(result.x / unit, program.x[:16] - program.x[16:], atol=1e-3)


@pytest.mark.slow
def test_missing_samples_are_filled_in_although_they_leave_no_gap():
    known = np.array([1.0, 0, 0, 1, 1, 0, 1])
    misfit = jl.prox.squared_l2(known).shifted(np.array([1.0, 9, 9, 1, 3, 9, 3]))
    result = jl.primal_dual(misfit, jl.prox.l1(0.2), jnp.diff, np.zeros(7))
    assert result.success
    assert_allclose(result.x, [1.1] * 4 + [2.9] * 3, atol=1e-4)


@pytest.mark.slow
def test_a_map_that_is_not_linear_is_invalid_input():
    result = jl.primal_dual(jl.prox.squared_l2(), jl.prox.l1(), lambda x: x - 1, np.ones(3))
    assert result.status == jl.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("name", "changes"),
    [("f", {"f": jnp.sum}), ("K", {"K": np.ones((3, 4))}), ("dual0", {"dual0": np.ones(3)})],
)
def test_a_bad_argument_is_named(name, changes):
    call = {"f": jl.prox.squared_l2(), "g": jl.prox.l1(), "K": jnp.diff, "x0": np.ones(3)}
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        jl.primal_dual(**call | changes)
