"""Faults that users of other libraries have met, across the fitting methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.fitting.models import P0, T, decay, every_method, noisy, numpy_decay, peak


@every_method
@pytest.mark.parametrize("lower", [None, [0, -50, 0.1, -5]], ids=["free", "bounded"])
@pytest.mark.slow
@pytest.mark.rounding
def test_a_peak_started_far_outside_the_data_is_no_confident_success(method, lower, dtype):
    t = np.linspace(-5, 5, 40)
    y = peak(t, 2.0, 0.5, 1.0, 0.2) + 0.01 * np.sin(9 * t)
    for centre in (1.0, 12.0, 25.0):
        fit = jl.curve_fit(peak, t, y, [1.0, centre, 1.0, 0.0], lower=lower, method=method)
        found = np.allclose(np.abs(fit.x), [2, 0.5, 1, 0.2], atol=0.02)
        assert found or not fit.success or np.isinf(fit.stderr).any()
        assert (found and fit.success) or centre > t.max()


def test_a_function_that_is_flat_at_the_start_is_no_success():
    flat, sloping = (jl.least_squares(lambda x: jnp.exp(-(x**2)) - 0.5, x0) for x0 in (100.0, 1.0))
    assert flat.status == jl.Status.STALLED
    assert sloping.success


@every_method
@pytest.mark.rounding
def test_the_fit_is_the_same_in_any_units(method, dtype):
    reference = scipy.optimize.curve_fit(numpy_decay, T, noisy(), P0, xtol=1e-14, ftol=1e-14)[0]
    for per_t, per_y in [(1.0, 1.0), (100.0, 6e7), (1e-9, 1e-22), (1e6, 1e20)]:
        units = np.array([per_y, 1 / per_t, per_y])
        fit = jl.curve_fit(decay, T * per_t, noisy() * per_y, P0 * units, method=method)
        assert fit.success
        assert_allclose(fit.x / units, reference, rtol=1e-3 if dtype == "float32" else 1e-6)


@every_method
@pytest.mark.rounding
def test_a_tiny_optimum_and_a_start_on_its_bound(method, dtype):
    for start, target in [(1.0, 1e-12), (0.0, 1.0), (0.0, 1e-12), (1.0, 0.0)]:
        fit = jl.least_squares(lambda x, p: x - p, start, target, lower=0.0, method=method)
        assert fit.success
        assert_allclose(fit.x, target, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.rounding
def test_a_start_with_huge_residuals_does_not_make_a_poor_fit_look_converged(dtype):
    t = np.linspace(0, 10, 20)
    y = 2 * np.exp(0.3 * t) + 0.05 * np.sin(5 * t)
    for rate in (1.0, 5.0):
        fit = jl.curve_fit(lambda t, a, b: a * jnp.exp(b * t), t, y, [1.0, rate])
        assert fit.success or rate == 5
        assert not fit.success or np.allclose(fit.x, [2, 0.3], rtol=1e-2)


@every_method
@pytest.mark.rounding
def test_a_nan_trial_point_shortens_the_step(method, dtype):
    fit = jl.least_squares(jnp.log, 10.0, method=method)
    assert fit.success
    assert_allclose(fit.x, 1, rtol=1e-6)


@pytest.mark.slow
def test_a_nan_trial_point_stays_out_of_an_unrolled_derivative():
    slope = jax.grad(lambda p: jl.least_squares(lambda x: jnp.log(x) - p, 10.0, diff="unroll").x)
    assert_allclose(slope(0.0), 1, rtol=1e-6)


@every_method
def test_a_non_finite_start_ends_at_step_zero(method):
    solve = jax.jit(lambda x0: jl.least_squares(jnp.log, x0, method=method))
    for start in (np.inf, np.nan, -1.0):
        assert solve(start).status == jl.Status.NONFINITE
        assert solve(start).nit == 0


@every_method
def test_a_wall_of_nan_is_no_success_and_the_best_point_is_kept(method):
    fit = jl.least_squares(lambda x: jnp.where(x < 1, jnp.nan, x), 3.0, method=method)
    assert not fit.success
    assert 1 <= fit.x < 1.001


@every_method
def test_the_function_is_never_evaluated_outside_the_bounds(method):
    seen = []

    def residuals(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    starts = np.array([[-1.2, 1.0], [5.0, -7.0], [0.5, 2.0]])
    solve = jax.vmap(lambda x0: jl.least_squares(residuals, x0, lower=-1, upper=0.5, method=method))
    assert_allclose(solve(starts).x, [[0.5, 0.25]] * 3, atol=1e-6)
    jax.effects_barrier()
    assert np.min(seen) >= -1
    assert np.max(seen) <= 0.5


@pytest.mark.parametrize(
    ("residuals", "start", "cost"),
    [
        (lambda x: x**2, [1.0], 0),
        (lambda x: jnp.array([x[0] ** 2 + 1, x[1] - 2]), [1.3, 0.0], 0.5),
        (lambda x: jnp.exp(x) - 1 + jnp.array([0, 1]) * jnp.sin(x[0]), [1.0, 2.0], 0),
        (
            lambda x: jnp.array(
                [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2]
            ),
            [3.0, -1.0, 0.0, 1.0],
            0,
        ),
        (
            lambda x: jnp.array(
                [
                    x[0] + ((5 - x[1]) * x[1] - 2) * x[1] - 13,
                    x[0] + ((x[1] + 1) * x[1] - 14) * x[1] - 29,
                ]
            ),
            [0.5, -2.0],
            48.98425367924 / 2,
        ),
    ],
    ids=["double root", "vanishing column", "root at zero", "Powell", "Freudenstein-Roth"],
)
@pytest.mark.slow
@pytest.mark.rounding
def test_a_degenerate_minimum_is_a_success(residuals, start, cost, dtype):
    fit = jl.least_squares(residuals, start)
    assert fit.success
    assert_allclose(fit.cost, cost, rtol=1e-5, atol=1e-12)


def test_derivatives_respect_the_active_set_and_ignore_an_unused_variable():
    def solution(p, upper):
        return jl.least_squares(lambda x: x[0] - p, [-1.0, -2.0], upper=upper).x

    slopes = jax.jit(jax.jacrev(solution, (0, 1)))
    assert_allclose(slopes(1.0, 10.0), [[1, 0], [0, 0]], atol=1e-12)
    assert_allclose(slopes(1.0, 0.0), [[0, 0], [1, 0]], atol=1e-12)


@pytest.mark.parametrize("diff", ["implicit", pytest.param("unroll", marks=pytest.mark.slow)])
def test_a_lane_of_nan_puts_nothing_into_a_shared_gradient(diff):
    def total(shared):
        def solve(a):
            return jl.least_squares(lambda x: x - shared * jnp.sqrt(a), 1.0, diff=diff)

        fits = jax.vmap(solve)(jnp.array([4.0, -1.0]))
        return jnp.sum(jnp.where(fits.success, fits.x + fits.cost + fits.fun, 0))

    assert_allclose(jax.jit(jax.grad(total))(1.0), 2, rtol=1e-6)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_second_derivatives_in_every_order_of_modes(outer, inner):
    second = outer(inner(lambda p: jl.least_squares(lambda x: x**2 - p, 1.0).x))
    assert_allclose(jax.jit(second)(4.0), -1 / 32, rtol=1e-9)


def line(t, slope, offset):
    return slope * t + offset


LINE = line(T, 2, 1) + 0.01 * np.sin(9 * T)
MATRIX_FREE = jl.LevenbergMarquardt(matrix_free=True)


@pytest.mark.slow
@pytest.mark.rounding
def test_derivatives_survive_a_hessian_that_is_singular_to_the_dtype(dtype):
    u = np.arange(20.0)
    t = u + (1e4 if dtype == "float32" else 1.7e9)
    slope = jax.grad(lambda y: jl.curve_fit(line, t.astype(dtype), y, [1.0, 0.0]).x[0])
    assert_allclose(slope(2 * u + 0.1 * np.sin(u)), (u - 9.5) / 665, rtol=2e-2)


@pytest.mark.rounding
def test_a_matrix_free_fit_does_not_stop_in_a_narrow_valley():
    for shift in (20, 2e3, 2e4, 3e4):
        fit = jl.curve_fit(line, shift + T, LINE, np.float32([0, 0]), method=MATRIX_FREE)
        assert fit.success
        assert abs(fit.x[0] - 2) < 0.02


@pytest.mark.slow
@pytest.mark.rounding
def test_a_matrix_free_derivative_is_right_in_mixed_units(dtype):
    def solution(a, weights):
        return jl.least_squares(lambda x: weights * (x - a), np.zeros(3), method=MATRIX_FREE).x

    slopes = jax.jit(jax.grad(lambda a, weights: solution(a, weights).sum()))
    for weight in (1e2, 1e3 if dtype == "float32" else 1e6):
        found = slopes(np.arange(1.0, 4), weight ** np.array([1, 0, -1]))
        assert_allclose(found, 1, rtol=np.finfo(dtype).eps ** 0.4)  # what the solve verifies


@pytest.mark.slow
@pytest.mark.rounding
def test_one_heavy_residual_does_not_excuse_the_others(dtype):
    fit = jl.least_squares(lambda x: jnp.array([1e8 * (x[0] - 1), x[1] - 5]), [1.0, 0.0])
    assert_allclose(fit.x, [1, 5], rtol=1e-6)
    pinned = jl.curve_fit(line, T, LINE, [1.0, 1.0], sigma=np.where(T == 0, 1e-8, 1))
    assert_allclose(pinned.x, [T @ (LINE - 1) / (T @ T), 1], rtol=1e-5)


@pytest.mark.rounding
def test_the_size_of_an_outlier_does_not_matter_to_hubers_loss(dtype):
    spoiled = lambda size: np.where(np.arange(30) == 7, size, LINE)  # noqa: E731
    reference = scipy.optimize.least_squares(
        lambda p: line(T, *p) - spoiled(100), [2, 1], loss="huber", f_scale=0.1, ftol=1e-15
    )
    for size in (1e6, 1e10, 1e15):
        fit = jl.curve_fit(line, T, spoiled(size), [1.0, 0.0], loss="huber", f_scale=0.1)
        assert fit.success
        assert_allclose(fit.x, reference.x, rtol=1e-4)


@pytest.mark.rounding
def test_a_distant_start_does_not_turn_a_stall_into_a_success(dtype):
    def solve(root):
        return jl.least_squares(lambda x, root: jnp.where(x > 1, x - root, jnp.nan), 1e6, root)

    assert not solve(-5.0).success
    assert solve(5.0).success


@pytest.mark.parametrize("loss", ["linear", "huber"])
@pytest.mark.slow
@pytest.mark.rounding
def test_float32_derivatives_in_extreme_units(loss):
    def rate(k, unit):
        y = unit * jnp.exp(-k * np.float32(T))
        model = lambda t, a, b: a * unit * jnp.exp(-b * t)  # noqa: E731
        return jl.curve_fit(model, np.float32(T), y, [2, 2], loss=loss, f_scale=unit / 10).x[1]

    both = jax.jit(jax.value_and_grad(rate))
    for unit in np.float32([1e-22, 1e20]):
        assert_allclose(both(np.float32(0.7), unit), [0.7, 1], rtol=1e-3)


@pytest.mark.slow
def test_an_empty_bin_has_its_derivative():
    def mean(counts):
        return jl.curve_fit(lambda t, m: m, np.arange(4.0), counts, [1.0], loss="poisson").x[0]

    assert_allclose(jax.grad(mean)(np.array([0.0, 2, 3, 0])), 0.25, rtol=1e-6)


@pytest.mark.slow
def test_a_model_that_is_infinite_at_an_omitted_point_has_finite_derivatives():
    def slope(y):
        model = lambda t, a, b: line(jnp.log(t), a, b)  # noqa: E731
        return jl.curve_fit(model, T, y, [1.0, 0.0], nan_policy="omit").x[0]

    expected = np.linalg.pinv(np.vander(np.log(T[1:]), 2))[0]
    assert_allclose(jax.grad(slope)(np.where(T == 0, np.nan, LINE)), [0, *expected], atol=1e-9)
