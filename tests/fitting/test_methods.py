"""What sets the fitting methods apart, and what holds for seeded random problems."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.fitting.models import every_method


def valley(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def first_step(method, matrix, target):
    fit = jl.least_squares(lambda x: matrix @ x - target, np.zeros(2), method=method, maxiter=1)
    return np.asarray(fit.x)


MATRIX, TARGET = np.array([[1.0, 20], [0, 30], [2, -10]]), np.array([1.0, 2, 3])
NORMAL, GRADIENT = MATRIX.T @ MATRIX, MATRIX.T @ TARGET


@pytest.mark.parametrize(
    ("scaling", "metric"),
    [("marquardt", np.diag(np.diag(NORMAL))), ("levenberg", NORMAL.max() * np.eye(2))],
)
def test_a_damped_step_solves_the_damped_normal_equations(scaling, metric):
    step = first_step(jl.LevenbergMarquardt(damping=0.5, scaling=scaling), MATRIX, TARGET)
    assert_allclose(step, np.linalg.solve(NORMAL + 0.5 * metric, GRADIENT))


def test_gauss_newton_solves_a_linear_problem_in_one_step():
    assert_allclose(first_step("Gauss-Newton", MATRIX, TARGET), np.linalg.solve(NORMAL, GRADIENT))


def test_a_small_dogleg_step_follows_the_scaled_gradient_to_the_edge():
    columns = np.sqrt(np.diag(NORMAL))
    direction = GRADIENT / columns / np.linalg.norm(GRADIENT / columns)
    step = first_step(jl.Dogleg(radius=0.01), MATRIX, TARGET)
    assert_allclose(step * columns, 0.01 * np.linalg.norm(TARGET) * direction)


def test_full_steps_go_uphill_where_a_line_search_does_not():
    full = jl.least_squares(
        valley, [-1.2, 1], method=jl.GaussNewton(line_search=False), history=True
    )
    searched = jl.least_squares(valley, [-1.2, 1], method="gauss-newton", history=True)
    assert full.success
    # The first leads to (1, -3.84), at 97 times the cost of the start, and the second to (1, 1).
    assert_allclose(full.history.x[:3], [[-1.2, 1], [-1.2, 1], [1, 1]], rtol=1e-9)
    assert_allclose([full.x, searched.x], 1, rtol=1e-7)
    assert np.all(np.diff(searched.history.fun[: searched.nit + 1]) < 0)


@pytest.mark.parametrize(("dtype", "degree"), [("float64", 13), ("float32", 6)])
@pytest.mark.rounding
def test_accurate_where_the_normal_equations_are_singular(dtype, degree):
    t = np.linspace(0, 1, 50)
    design, y = np.vander(t, degree + 1).astype(dtype), np.exp(np.sin(4 * t)).astype(dtype)
    assert np.linalg.cond(design.astype(float)) ** 2 * np.finfo(dtype).eps > 10
    best = np.linalg.lstsq(design.astype(float), y.astype(float))[0]
    fit = jl.least_squares(lambda c: design @ c - y, np.zeros(degree + 1, dtype))
    assert fit.success
    assert np.linalg.norm(fit.x - best) < 1e-2 * np.linalg.norm(best)


@every_method
@pytest.mark.parametrize("n", [3, 12])
def test_random_bounded_problems_end_at_first_order_points(method, n):
    rng = np.random.default_rng(n)
    units = 10.0 ** rng.uniform(-4, 4, (200, n))
    matrices, targets = rng.standard_normal((200, 2 * n, n)), rng.standard_normal((200, 2 * n))

    def solve(matrix, target, unit):
        def residuals(x):
            return matrix @ (x / unit + 0.3 * jnp.sin(x / unit)) - target

        box = {"lower": -0.2 * unit, "upper": 0.3 * unit}
        return jl.least_squares(residuals, 0 * unit, **box, method=method)

    fits = jax.jit(jax.vmap(solve))(matrices, targets, units)
    assert fits.success.all(), fits.message
    for matrix, target, z in zip(matrices, targets, np.asarray(fits.x) / units, strict=True):
        bounds = [v + 0.3 * np.sin(v) for v in (-0.2, 0.3)]
        best = scipy.optimize.lsq_linear(matrix, target, bounds, "bvls").x
        assert_allclose(z + 0.3 * np.sin(z), best, atol=1e-5)


@pytest.mark.optimized
@pytest.mark.slow
def test_a_large_problem_is_solved_and_differentiated_without_a_matrix():
    n = 100_000
    truth = np.cos(np.arange(n) / 50)

    def forward(x):
        return 3 * x + 0.2 * x**3 - jnp.roll(x, 1)

    def total(scale):
        fit = jl.least_squares(lambda x: forward(x) - forward(scale * truth), np.zeros(n))
        return fit.x @ truth, fit

    slope, fit = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert fit.success
    assert_allclose(fit.x, truth, atol=1e-9)
    assert_allclose(slope, truth @ truth, rtol=1e-8)


@pytest.mark.parametrize(
    "method", ["dogleg", "gauss-newton", jl.LevenbergMarquardt(matrix_free=False)]
)
def test_a_dense_method_refuses_a_large_problem(method):
    with pytest.raises(ValueError, match=r"50,000 by 50,000.*'lm'"):
        jl.least_squares(jnp.sin, np.zeros(50_000), method=method)


def test_pytrees_of_variables_and_of_complex_residuals():
    def residuals(x, target):
        return {"z": x["re"] + 1j * x["im"][0] - target, "rest": [x["im"][1] - 5, 0.0]}

    fit = jl.least_squares(residuals, {"re": 0, "im": [0, 0]}, (2 - 3j,))
    assert_allclose([fit.x["re"], *fit.x["im"]], [2, -3, 5])
    chex.assert_type(fit.fun["z"], np.complex128)


def looped_square(x):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] * x), (0, x))[1]


@jax.custom_vjp
def reverse_square(x):
    return x * x


reverse_square.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))


@pytest.mark.parametrize("square", [looped_square, reverse_square], ids=["while", "custom_vjp"])
@pytest.mark.slow
def test_a_function_with_one_mode_of_differentiation(square):
    def root(p):
        return jl.least_squares(lambda x: square(x * p) - 4, 1.0).x

    assert_allclose(jax.jit(jax.value_and_grad(root))(4.0), [0.5, -0.125], rtol=1e-7)


@pytest.mark.slow
def test_an_unrolled_derivative_is_that_of_the_steps_taken():
    def two_steps(p):
        fit = jl.least_squares(lambda x: x**3 - p, 1.0, maxiter=2, diff="unroll")
        return fit.x

    two_steps = jax.jit(two_steps)
    expected = (two_steps(2 + 1e-6) - two_steps(2 - 1e-6)) / 2e-6
    assert abs(expected - 2 ** (-2 / 3) / 3) > 1e-3
    assert_allclose(jax.jacfwd(two_steps)(2.0), expected, rtol=1e-6)
