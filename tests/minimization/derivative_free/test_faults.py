"""The kinds of fault that users of other libraries have met, across the methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from tests.minimization.derivative_free.catalogue import accuracy, every_method, solve


def assert_solved(result, expected, dtype, units=1.0):
    assert result.success, result.message
    assert_allclose(result.x / np.asarray(units), expected, atol=accuracy(dtype))


@every_method
@pytest.mark.rounding
def test_an_objective_that_is_zero_at_the_start(method, dtype):
    assert_solved(solve(method, "sphere", [1, 1], dtype), [0, 0], dtype)


@every_method
@pytest.mark.rounding
def test_a_start_at_the_minimum_is_kept(method, dtype):
    result = solve(method, "rosenbrock", [1, 1], dtype)
    assert result.success
    assert_array_equal(result.x, [1, 1])


@every_method
@pytest.mark.parametrize(
    ("units", "scale"), [([1e-2, 6e7], 1.0), ([1e-12, 1e-12], 1e-9), ([1.0, 1.0], 1e20)]
)
@pytest.mark.rounding
def test_units_do_not_matter(method, dtype, units, scale):
    x0 = np.multiply([-1.2, 1.0], units)
    result = solve(method, "rosenbrock", x0, dtype, units=units, scale=scale)
    assert_solved(result, [1, 1], dtype, units)


@every_method
@pytest.mark.parametrize(("x0", "units"), [(1e-20, 1.0), (0.0, 1e6), (0.0, 1e-6)])
@pytest.mark.rounding
def test_a_start_that_says_nothing_of_the_scale(method, dtype, x0, units):
    assert_solved(solve(method, "rosenbrock", x0, dtype, units=units), [1, 1], dtype, units)


@every_method
@pytest.mark.parametrize("bounds", [{}, {"lower": 1e-6, "upper": 10}])
@pytest.mark.rounding
def test_a_nan_trial_point_is_survived(method, dtype, bounds):
    assert_solved(solve(method, "log", [9, 0.01], dtype, **bounds), [1, 1], dtype)


@every_method
@pytest.mark.parametrize(("x0", "nfev"), [([np.inf, 1], 0), ([-1, 1], 1)])
@pytest.mark.rounding
def test_a_start_that_is_not_finite_ends_at_once(method, dtype, x0, nfev):
    result = solve(method, "log", x0, dtype)
    assert (result.status, result.nit, result.nfev) == (jl.Status.NONFINITE, 0, nfev)


@every_method
@pytest.mark.rounding
def test_crossed_bounds_are_invalid(method, dtype):
    assert solve(method, "sphere", 0, dtype, lower=1, upper=-1).status == jl.Status.INVALID_INPUT


@every_method
@pytest.mark.rounding
def test_a_start_on_a_bound_leaves_it(method, dtype):
    assert_solved(solve(method, "rosenbrock", 0, dtype, lower=0), [1, 1], dtype)


@every_method
@pytest.mark.rounding
def test_an_unused_variable_stays(method, dtype):
    result = solve(method, "first", [1, 0], dtype, lower=-1, upper=1)
    assert result.success
    assert_array_equal(result.x, [1, 0])


@every_method
@pytest.mark.rounding
def test_a_minimum_in_a_corner_is_exact_and_has_its_multipliers(method, dtype):
    result = solve(method, "plane", [0.3, 0.2], dtype, lower=-1, upper=1)
    assert result.success
    assert_array_equal(result.x, [-1, 1])
    assert_allclose(result.multipliers.lower, [1, 0], rtol=1e-2)
    assert_allclose(result.multipliers.upper, [0, 2], rtol=1e-2)


@every_method
@pytest.mark.rounding
def test_equal_bounds_fix_variables(method, dtype):
    one = solve(method, "rosenbrock", [2, 1], dtype, lower=[2, -np.inf], upper=[2, np.inf])
    assert_solved(one, [2, 4], dtype)
    assert_solved(solve(method, "rosenbrock", [2, 1], dtype, [2, 1], [2, 1]), [2, 1], dtype)


@every_method
@pytest.mark.rounding
def test_a_ridge_across_the_axes_does_not_hold_the_search(method, dtype):
    result = solve(method, "ridge", [3, 3], dtype)
    assert result.success
    assert result.fun < 10 * accuracy(dtype)
    assert_solved(solve(method, "maximum", [0, -1], dtype), [1, -2], dtype)


@every_method
@pytest.mark.rounding
def test_a_saddle_is_left(method, dtype):
    result = solve(method, "saddle", 0, dtype)
    assert result.success
    assert_allclose(result.fun, -1 / 8, rtol=1e-5)


@every_method
@pytest.mark.parametrize("name", ["trough", "overflow"])
@pytest.mark.rounding
def test_an_objective_that_falls_for_ever_is_unbounded(method, dtype, name):
    result = solve(method, name, [1, 1], dtype)
    assert result.status == jl.Status.UNBOUNDED
    assert np.isfinite(result.fun)


@every_method
@pytest.mark.rounding
def test_a_plateau_is_no_success(method, dtype):
    assert solve(method, "well", [1, 1], dtype).status == jl.Status.STALLED
    assert_solved(solve(method, "well", [39.5, 40.5], dtype), [1, 1], dtype, units=40)


@every_method
@pytest.mark.parametrize("name", ["wall", "cliff"])
@pytest.mark.rounding
def test_the_edge_of_a_region_of_nan_or_of_huge_values_is_no_success(method, dtype, name):
    result = solve(method, name, [2, 3], dtype)
    assert result.status == jl.Status.STALLED
    assert 0.49 < result.fun < 13


@every_method
@pytest.mark.rounding
def test_a_kink_that_is_steep_on_one_side_is_not_taken_for_a_jump(method, dtype):
    assert_solved(solve(method, "hinge", [2, -3], dtype), [1, 1], dtype)


@every_method
@pytest.mark.rounding
def test_a_looser_tolerance_costs_less_and_zero_still_ends(method, dtype):
    loose, usual, zero = (solve(method, "log", 9, dtype, tol=tol) for tol in (3e-2, None, 0.0))
    assert loose.success
    assert loose.optimality <= 3e-2
    assert loose.nfev < usual.nfev
    assert_allclose(loose.x, 1, atol=0.1)
    assert_solved(zero, [1, 1], dtype)


@pytest.mark.slow
def test_a_collapsed_simplex_is_restarted_and_never_a_success():
    """McKinnon (SIAM J. Optim. 9, 1998): from this simplex, every step contracts toward 0."""
    edges = np.array([[1, 1], [(1 + 33**0.5) / 8, (1 - 33**0.5) / 8]])

    def mckinnon(z):
        x, y = z @ edges
        return jnp.where(x <= 0, 360, 6) * x**2 + y + y**2

    def run(**settings):
        method = jl.NelderMead(initial_step=1.0, **settings)
        return jl.minimize(mckinnon, np.zeros(2), method=method, history=True, maxiter=1000)

    once, restarted = run(restarts=0), run()
    assert_array_equal(once.history.x[: once.nit], 0)
    assert once.status == jl.Status.STALLED
    assert restarted.success
    assert_allclose(restarted.x @ edges, [0, -0.5], atol=1e-6)


@pytest.mark.slow
@every_method
def test_no_false_success_in_rotated_valleys_within_random_boxes(method):
    """The minimum is planted: chosen bounds are active there, with chosen multipliers."""
    rng, count, n = np.random.default_rng(0), 40, 5
    rotations = np.linalg.qr(rng.normal(size=(count, n, n)))[0]
    roots = rotations * np.geomspace(1, 1e4, n)[None, :, None]
    best, side = rng.normal(size=(count, n)), rng.choice([-1, 0, 0, 0, 1], (count, n))
    slopes = -side * rng.uniform(0.5, 2, (count, n))
    lower = best - np.where(side == -1, 0, rng.uniform(0.5, 3, (count, n)))
    upper = best + np.where(side == 1, 0, rng.uniform(0.5, 3, (count, n)))

    def run(root, best, slopes, lower, upper, x0):
        def fun(x):
            return jnp.sum((root @ (x - best)) ** 2) + slopes @ (x - best)

        return jl.minimize(fun, x0, lower=lower, upper=upper, method=method)

    data = (roots, best, slopes, lower, upper, rng.uniform(lower, upper))
    results = jax.jit(jax.vmap(run))(*data)
    assert results.success.all(), results.message
    assert_allclose(results.x, best, atol=accuracy(np.float64))
