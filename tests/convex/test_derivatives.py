"""Derivatives in every datum, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxopt_lite as jl
from jaxopt_lite.convex.inner import QP, solve_qp
from tests.convex.programs import solve

INF = np.inf


def regular(entry):
    """Return a program with a unique, strictly complementary solution, and idle rows."""
    rng = np.random.default_rng(0)
    x, A, E, root = (rng.normal(size=shape) for shape in (6, (5, 6), (1, 6), (6, 6)))
    A[4], P = 0, root @ root.T * (entry == "quadprog")
    z = np.array([1, entry == "linprog", 0, 0, 0])
    q = -P @ x - z @ A - E[0] + np.array([1, -1, 2, 0, 0, 0])
    data = {"P": P, "q": q, "A_ub": A, "b_ub": A @ x + [0, 1 - z[1], 1, INF, 1]}
    bounds = {"lower": x - [0, 1, 0, INF, 1, 1], "upper": x + np.array([INF, 0, 1, INF, 1, INF])}
    return data | {"A_eq": E, "b_eq": E @ x} | bounds


def assert_matches_differences(function, data, tolerance=1e-6):
    flat, unravel = ravel_pytree(data)

    def outputs(flat):
        return ravel_pytree(function(unravel(flat)))[0]

    shifts = 1e-6 * np.eye(flat.size)
    values = jax.jit(jax.vmap(outputs))(np.vstack([flat[None] + shifts, flat[None] - shifts]))
    expected = (values[: flat.size] - values[flat.size :]).T / 2e-6
    both = jax.jit(lambda flat: (jax.jacfwd(outputs)(flat), jax.jacrev(outputs)(flat)))(flat)
    for jacobian in both:
        assert_allclose(jacobian, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_every_output_moves_rightly_with_every_datum():
    entry = "quadprog"

    def outputs(data):
        result = solve(entry, None, data)
        return result.x, result.fun, result.multipliers

    assert_matches_differences(outputs, regular(entry), 1e-5)


@pytest.mark.slow
def test_rows_given_twice_and_a_fixed_variable_keep_the_derivatives_right():
    entry = "linprog"

    def outputs(data):
        rows = {key: jnp.concatenate([data[key]] * 2) for key in ("A_ub", "b_ub", "A_eq", "b_eq")}
        fixed = {"lower": data["lower"].at[1].set(data["upper"][1])}
        result = solve(entry, None, data | rows | fixed)
        return result.x, result.fun, result.multipliers.leq.reshape(2, -1).sum(axis=0)

    assert_matches_differences(outputs, regular(entry), 1e-5)


def test_the_active_set_is_respected_and_lanes_without_a_solution_add_nothing():
    def nearest(p, limit, curvature):
        rows = jnp.array([[1.0], [-1.0]])
        return jl.quadprog(curvature[None, None], -p[None], rows, jnp.stack([limit, 5.0])).x[0]

    limits, curvatures = np.array([10, 0, -6, INF]), np.array([1.0, 1, 1, 0])
    slopes = jax.jit(jax.vmap(jax.grad(nearest), (None, 0, 0)))(jnp.array(1.0), limits, curvatures)
    assert_allclose(slopes, [1, 0, 0, 0], atol=1e-12)


def barrier_choice(c, weight):
    """Minimise `c'x - weight * sum(log(x))` on the simplex."""
    shift = brentq(lambda y: np.sum(weight / (c - c.min() + y)) - 1, 1e-9, 1e3, xtol=1e-15)
    return weight / (c - c.min() + shift)


def choose(c, smoothing):
    return jl.linprog(c, A_eq=np.ones((1, 4), c.dtype), b_eq=[1], smoothing=smoothing).x


@pytest.mark.slow
def test_smoothing_keeps_the_solution_and_gives_the_barrier_problems_slope(dtype):
    c, weights = np.array([30.0, 10, 20, 50]), np.array([0, 0.5, 5], dtype)
    both = jax.jacrev(lambda c, weight: (choose(c, weight),) * 2, has_aux=True)
    slopes, x = jax.jit(jax.vmap(both, (None, 0)))(c.astype(dtype), weights)
    tolerance = 1e-7 if dtype == np.float64 else 1e-4
    assert_allclose(x, [[0, 1, 0, 0]] * 3, atol=tolerance)
    assert_allclose(slopes[0], 0, atol=tolerance)
    for slope, weight in zip(slopes[1:], weights[1:].tolist(), strict=True):
        changes = [
            barrier_choice(c + h, weight) - barrier_choice(c - h, weight) for h in np.eye(4) / 1e4
        ]
        assert_allclose(slope, np.transpose(changes) * 5e3, atol=tolerance)


def test_a_cost_vector_is_learned_through_a_linear_program():
    wanted, c = np.array([0.0, 0, 0, 1]), np.array([0.3, 0.1, 0.2, 0.9])
    loss_and_slope = jax.jit(jax.value_and_grad(lambda c: jnp.sum((choose(c, 0.1) - wanted) ** 2)))
    assert_allclose(loss_and_slope(c)[0], 2)
    for _ in range(40):
        loss, slope = loss_and_slope(c)
        c = c - 0.1 * np.asarray(slope)
    assert loss < 1e-12
    assert c.argmin() == 3


@pytest.mark.slow
def test_the_inner_interface_warm_starts_from_multipliers_and_differentiates():
    qp = QP(**regular("quadprog"))
    cold = solve_qp(qp)

    def value(q):
        warm = solve_qp(qp._replace(q=q), cold.x, cold.multipliers)
        return warm.fun, warm

    slope, warm = jax.jit(jax.grad(value, has_aux=True))(qp.q + 1e-3)
    assert warm.success
    assert warm.nit == 0 < cold.nit
    assert_allclose(slope, warm.x)
