"""What sets each method of `root` apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from benchmarks import equations
from tests.compilations import count_compilations
from tests.derivatives.test_automatic import looped_cube, reverse_cube


def himmelblau(x):
    return jnp.stack([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])


@pytest.mark.parametrize(
    ("method", "low", "high"),
    [
        (jl.NewtonRoot(), 1.8, 2.2),
        (jl.NewtonRoot(chord=True, full_steps=True), 0.95, 1.05),
    ],
    ids=["newton", "chord"],
)
def test_order_of_convergence(method, low, high):
    result = jl.root(himmelblau, [4.0, 2.5], method=method, history=True)
    assert result.success
    assert low < jl.diagnostics.convergence_order(result, [3.0, 2.0]) < high


def test_broyden_is_superlinear():
    """It has no order: its ratios of errors go to zero, but not monotonically."""
    result = jl.root(himmelblau, [4.0, 2.5], method="broyden", history=True)
    errors = np.linalg.norm(np.asarray(result.history.x) - np.array([[3.0, 2.0]]), axis=1)
    ratios = np.diff(np.log10(errors[errors > 1e-14]))
    assert result.success
    assert ratios[-3:].mean() < ratios[:3].mean() - 0.5


@pytest.mark.slow
def test_full_steps_are_the_textbook_iterates_and_a_failure_returns_the_best():
    def slope(x):  # of sqrt(1 + x^2), for which Newton maps x to -x^3
        return x / jnp.sqrt(1 + x**2)

    result = jl.root(slope, 2.0, method=jl.NewtonRoot(full_steps=True), maxiter=2, history=True)
    assert_allclose(result.history.x, [2, -8, 512])
    assert not result.success
    assert result.x == 2
    for start in (2.0, 10.0):
        assert abs(jl.root(slope, start).x) < 1e-12


@pytest.mark.parametrize("size", [2, 12])
@pytest.mark.slow
def test_a_jacobian_that_is_singular_everywhere_is_survived(size):
    result = jl.root(lambda x: (jnp.sum(x**2) - 30) * np.arange(1.0, size + 1), np.ones(size))
    assert result.success
    assert_allclose(np.sum(result.x**2), 30)


def test_pytrees_and_arguments():
    def fun(p, a):
        return {"pair": p["v"] ** 2 - a, "sum": p["s"] - p["v"].sum()}

    result = jl.root(fun, {"v": [1, 1], "s": 0}, (np.array([4.0, 9.0]),))
    assert_allclose(result.x["s"], 5)
    assert_allclose(result.fun["pair"], 0, atol=1e-10)


@pytest.mark.parametrize("method", ["newton", "newton-krylov"])
@pytest.mark.parametrize(
    "cube",
    [looped_cube, reverse_cube, jl.derivatives.black_box(lambda x: x**3)],
    ids=["while", "custom_vjp", "black_box"],
)
@pytest.mark.slow
def test_functions_with_one_mode_or_none_are_solved_and_differentiated(cube, method):
    def total(a):
        result = jl.root(lambda x: cube(x) - a, np.ones(2), method=method)
        return result.x.sum(), result.success

    slope, success = jax.jit(jax.grad(total, has_aux=True))(np.array([8.0, 27.0]))
    assert success
    assert_allclose(slope, [1 / 12, 1 / 27], rtol=1e-6)


def test_brent_needs_about_as_few_values_as_scipy():
    def fun(x, a):
        return x**3 - 2 * x - a

    sizes = np.geomspace(0.1, 100, 20)
    results = jax.vmap(lambda a: jl.root(fun, 0.0, (a,), lower=1.0, upper=10.0))(sizes)
    theirs = [scipy.optimize.brentq(fun, 1, 10, (a,), full_output=True) for a in sizes]
    assert_allclose(results.x, [x for x, _ in theirs], rtol=1e-11)
    assert results.nfev.sum() <= 1.1 * sum(info.function_calls for _, info in theirs)


@pytest.mark.slow
@pytest.mark.rounding
def test_random_complementarity_problems_in_any_units(dtype):
    rng, count, n = np.random.default_rng(0), 100, 6
    factor, skew = rng.normal(size=(2, count, n, n))
    matrices = factor @ factor.mT + skew - skew.mT + 0.1 * np.eye(n)[None]
    shifts = 5 * rng.normal(size=(count, n))
    rows, columns = 10.0 ** rng.integers(-5, 6, (2, count, n))
    lower, upper = np.array(
        [[0, 0, -1, -np.inf, -np.inf, 0.5], [np.inf, 1, 1, 0, np.inf, 0.5]], dtype
    )

    def solve(matrix, shift, row, column):
        def fun(x):
            outside = jnp.any((x < lower * column) | (x > upper * column))
            return row * (matrix @ (x / column) + (x / column) ** 3 + shift) + jnp.where(
                outside, jnp.nan, 0
            )

        return jl.root(fun, np.zeros(n, dtype), lower=lower * column, upper=upper * column)

    results = jax.jit(jax.vmap(solve))(
        *(a.astype(dtype) for a in (matrices, shifts, rows, columns))
    )
    x = np.asarray(results.x) / columns
    values = np.einsum("kij,kj->ki", matrices, x) + x**3 + shifts
    assert results.success.all(), results.message
    assert_allclose(x, np.clip(x - values, lower, upper), atol=100 * np.finfo(dtype).eps ** 0.75)


@pytest.mark.slow
def test_the_degenerate_problem_of_kojima_and_shindo():
    def fun(x):
        a, b, c, d = x
        return [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]

    starts = np.r_[
        np.zeros((1, 4)), np.ones((1, 4)), np.random.default_rng(0).uniform(0, 5, (38, 4))
    ]
    results = jax.vmap(lambda x0: jl.root(fun, x0, lower=0.0, maxiter=150))(starts)
    solved = np.abs(np.minimum(results.x, results.fun)).max(axis=1) < 1e-10
    assert np.array_equal(results.success, solved)
    assert solved[:2].all()  # the published starts
    assert solved.mean() > 0.85  # it is not monotone, so the norm has other local minima


@pytest.mark.slow
def test_a_firm_whose_cost_has_no_slope_at_zero_can_leave_the_market():
    def loss(x, cost):  # at the margin, for each firm of a Cournot market
        return cost + jnp.sqrt(x) - 100 / x.sum() * (1 - x / x.sum())

    def solve(cost):
        return jl.root(loss, np.full(3, 5.0), (cost,), lower=0.0)

    cost = np.array([1.0, 2.0, 30.0])
    result = solve(cost)
    rest = scipy.optimize.fsolve(loss, [5.0, 5.0], (cost[:2],), xtol=1e-12)
    assert result.success
    assert result.x[2] == 0
    assert_allclose(result.x[:2], rest)


@pytest.mark.slow
def test_steps_that_the_bounds_cut_short_do_not_crawl():
    def conditions(z, matrix, cost, demand):  # of a linear program and its dual
        return jnp.concatenate([cost - z[4:] @ matrix, matrix @ z[:4] - demand])

    rng = np.random.default_rng(0)
    data = rng.uniform(0.1, 1, (40, 4, 4)), *rng.uniform(0.5, 2, (2, 40, 4))
    results = jax.vmap(lambda *a: jl.root(conditions, np.zeros(8), a, lower=0.0))(*data)
    expected = [scipy.optimize.linprog(c, -a, -b).x for a, c, b in zip(*data, strict=True)]
    assert results.success.all(), results.message
    assert_allclose(results.x[:, :4], expected, atol=1e-8)


@pytest.mark.slow
def test_josephy_s_problem_is_solved_from_most_starts():
    def fun(x):
        a, b, c, d = x
        return [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 3 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 3 * d - 1,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]

    starts = np.random.default_rng(0).uniform(0, 10, (40, 4))
    results = jax.vmap(lambda x0: jl.root(fun, x0, lower=0.0))(starts)
    solved = np.abs(results.x - np.array([[1.5**0.5, 0, 0, 0.5]])).max(axis=1) < 1e-9
    assert np.array_equal(results.success, solved)
    assert solved.mean() > 0.85


def bratu(u, load):
    return -jnp.diff(jnp.pad(u, 1), 2) * (u.size + 1) ** 2 - load * jnp.exp(u)


def inverse_laplacian(size, scale=1.0):
    matrix = np.linalg.inv(-np.diff(np.eye(size + 2)[:, 1:-1], 2, axis=0) * (size + 1) ** 2)
    return lambda x, v: scale * jnp.asarray(matrix, v.dtype) @ v


@pytest.mark.slow
def test_a_preconditioned_krylov_solve_matches_the_dense_one(dtype):
    def solve(load, method):
        result = jl.root(bratu, np.zeros(60, dtype), (load,), method=method)
        return result.x[30], result.success

    method = jl.NewtonKrylov(restart=5, preconditioner=inverse_laplacian(60))
    both = jax.jit(jax.value_and_grad(solve, has_aux=True), static_argnums=1)
    (middle, success), slope = both(2.0, method)
    (expected, dense_success), expected_slope = both(2.0, "newton")
    assert success
    assert dense_success
    assert_allclose([middle, slope], [expected, expected_slope], rtol=1e-3)


@pytest.mark.slow
def test_a_fresh_preconditioner_compiles_nothing():
    def solve(scale):
        method = jl.NewtonKrylov(preconditioner=inverse_laplacian(20, scale))
        return jl.root(bratu, np.zeros(20), (1.0,), method=method)

    solve(1.0)
    with count_compilations() as compilations:
        assert solve(2.0).success
    assert not compilations


@pytest.mark.slow
def test_a_krylov_derivative_whose_solve_fails_is_nan():
    def first(p):  # on a cyclic shift, GMRES makes no progress before its last step
        method = jl.NewtonKrylov(restart=2)
        return jl.root(lambda x: jnp.roll(x, 1) - p, np.ones(8), method=method).x[0]

    assert np.isnan(jax.jit(jax.grad(first))(np.ones(8))).all()


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.rounding
def test_a_large_system_with_a_decaying_solution_is_solved_and_differentiated_matrix_free(dtype):
    def total(strength):
        source = jnp.zeros(100_000, dtype).at[500].set(strength)
        result = jl.root(lambda u: u**3 + u - jnp.diff(jnp.pad(u, 1), 2) - source, 0 * source)
        return jnp.sum(result.x + result.x**3), result.success

    (value, success), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(dtype.type(3))
    assert success
    assert_allclose([value, slope], [3, 1], rtol=1e-4)  # the differences sum to zero


@pytest.mark.slow
def test_the_more_garbow_hillstrom_systems_are_solved_and_none_is_misreported():
    unsolved, misreported, _ = equations.score("newton")
    assert len(unsolved) <= 7, unsolved  # SciPy's hybr leaves 9
    assert not misreported
