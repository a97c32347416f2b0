"""Fixed points: what `success` may and must mean, and the derivative without a matrix."""

from functools import cache

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_lite as jl

SLOW = pytest.mark.slow
COUNT, SIZE = 16, 20


def affine(x, A, b):
    return A @ x + b


@cache
def solver(fun, method=None):
    return jax.jit(jax.vmap(lambda x0, *args: jl.fixed_point(fun, x0, args, method=method)))


def solve(fun, *rows, method=None, dtype=np.float32):
    return jax.device_get(solver(fun, method)(*(np.asarray(a, dtype) for a in rows)))


def with_spectrum(eigenvalues):
    """Return symmetric matrices, whose last eigenvalues are 0."""
    eigenvalues = np.pad(eigenvalues, (0, SIZE - len(eigenvalues)))
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(COUNT, SIZE, SIZE)))[0]
    return (Q * eigenvalues) @ Q.mT


def stacked(matrix):
    return np.broadcast_to(matrix, (COUNT, SIZE, SIZE))


SHIFT = np.eye(SIZE, k=1)
# Each with the relative error to allow in float32: some roundings over the least slope.
MATRICES = {
    "one slow mode": (with_spectrum([0.999, 0.5, -0.5]), 1e-3),
    "many slow modes": (with_spectrum(1 - np.geomspace(1e-3, 1, SIZE)), 1e-3),
    "oscillating": (stacked((SHIFT + SHIFT.T) / 2), 1e-4),
    "rotating": (stacked(0.99 * np.roll(np.eye(SIZE), 1, 0)), 1e-3),
    "non-normal": (stacked(0.9 * np.eye(SIZE) + 0.3 * SHIFT), 1e-4),
    "nilpotent": (stacked(2 * SHIFT), 1e-5),
    "overflowing": (stacked(np.diag(np.linspace(1.5, 3, SIZE))), 1e-4),
    "repelling": (with_spectrum([3.0, -2.0, 0.5]), 1e-4),
}


def linear_problem(A):
    A = np.asarray(A, np.float32).astype(float)
    b = np.random.default_rng(1).normal(size=(COUNT, SIZE)).astype(np.float32)
    return A, b, np.linalg.solve(np.eye(SIZE) - A, b[..., None])[..., 0]


def relative_errors(found, exact):
    return np.abs(found - exact).max(-1) / np.abs(exact).max(-1)


@pytest.mark.rounding
@pytest.mark.parametrize("name", MATRICES)
def test_a_linear_map_is_solved_in_float32(name):
    A, b, exact = linear_problem(MATRICES[name][0])
    result = solve(affine, 0 * b, A, b)
    assert result.success.all()
    assert relative_errors(result.x, exact).max() < MATRICES[name][1]


@pytest.mark.rounding
def test_acceleration_takes_far_fewer_steps_than_a_slow_contraction_does():
    A, b, _ = linear_problem(MATRICES["one slow mode"][0])
    assert solve(affine, 0 * b, A, b).nit.max() < 100  # of about 9,000


@pytest.mark.rounding
def test_a_map_that_drifts_along_a_hidden_direction_has_no_fixed_point():
    b = np.random.default_rng(1).normal(size=(COUNT, SIZE))
    assert not solve(affine, 0 * b, with_spectrum([1.0, 0.5, 0.9]), b).success.any()


@pytest.mark.rounding
def test_neither_units_nor_the_origin_nor_a_solution_at_zero_matter():
    A, b, exact = linear_problem(with_spectrum([0.9, 0.5, -0.3]))
    units = 10.0 ** np.random.default_rng(2).uniform(-6, 6, b.shape)
    scaled = solve(affine, 0 * b, units[:, :, None] * A / units[:, None, :], units * b)
    shifted = solve(affine, 0 * b + 1e4, A, b + 1e4 * (1 - A.sum(-1)))
    vanishing = solve(affine, b, A, 0 * b)
    assert np.all(scaled.success & shifted.success & vanishing.success)
    assert relative_errors(scaled.x / units, exact).max() < 1e-4
    assert np.abs(shifted.x - 1e4 - exact).max() < 0.05  # the spacing there is 0.001
    assert np.abs(vanishing.x).max() < 1e-10


def scalar_maps(x, kind, a):
    maps = [
        x + 1 + a * jnp.exp(-x),
        x - x * jnp.exp(-x * x),
        x + (x * x + a) * (1 - x / 3) / 10,
        x + jnp.maximum(1 - x, 0) / 2,
        jnp.log(x) + a,
        x * x + a,
    ]
    return jnp.select([kind == k for k in range(len(maps))], maps)


def scalars(kind, x0, a, method):
    return solve(scalar_maps, *np.broadcast_arrays(x0, kind + np.zeros(64), a), method=method)


@pytest.mark.rounding
@pytest.mark.parametrize("method", ["anderson", pytest.param("iteration", marks=SLOW)])
def test_rounding_on_a_plateau_is_no_success_and_traps_no_solve(method):
    far_out = np.r_[2.0**24 - 5, 2.0**24 - 1, np.geomspace(1, 1e20, 62)]
    assert not scalars(0, far_out, 0, method).success.any()
    assert not scalars(0, 0, np.geomspace(1, 1e4, 64), method).success.any()
    inside = np.linspace(-3, 3, 64)
    cases = {
        "the residual fades far out": (scalars(1, np.linspace(0.1, 2.5, 64), 0, method), 0),
        "it has a local minimum": (scalars(2, -1, np.geomspace(1e-4, 0.1, 64), method), 3),
        "it is zero on a half line": (scalars(3, inside, 0, method), np.maximum(inside, 1)),
        "a leap leaves the domain": (scalars(4, np.geomspace(0.2, 1e3, 64), 2, method), 3.146193),
    }
    for name, (result, exact) in cases.items():
        assert result.success.all(), name
        assert_allclose(result.x, exact, rtol=2e-5, atol=1e-10, err_msg=name)


@pytest.mark.rounding
@pytest.mark.parametrize("method", ["anderson", pytest.param("iteration", marks=SLOW)])
def test_a_map_that_diverges_ends_at_its_least_residual(method):
    a = np.linspace(0.5, 4, 64)
    result = scalars(5, 0, a, method)
    assert not result.success.any()
    assert np.all(np.abs(result.fun - result.x) <= np.float32(a))  # that of the start


@cache
def adjoint():
    def total(b, A, w):
        return w @ jl.fixed_point(affine, 0 * b, (A, b)).x

    return jax.jit(jax.vmap(jax.grad(total)))


@pytest.mark.rounding
@pytest.mark.parametrize("name", MATRICES)
def test_the_backward_solve_converges_where_the_forward_one_does(name):
    A, b, _ = linear_problem(MATRICES[name][0])
    exact = np.linalg.solve(np.eye(SIZE) - A.mT, np.ones(SIZE))
    found = adjoint()(b, np.float32(A), np.ones_like(b))
    assert relative_errors(found, exact).max() < 10 * MATRICES[name][1]


@pytest.mark.rounding
@pytest.mark.parametrize("slow", [0.6, 0.95])  # for the series, and for GMRES
def test_the_derivative_of_slow_variables_is_right_in_any_units(slow):
    rng, half = np.random.default_rng(0), SIZE // 2
    A = np.kron(np.diag([0.1, slow]), rng.dirichlet(np.ones(half), half))
    w = np.repeat(np.c_[np.ones(COUNT), np.logspace(-10, 10, COUNT)], half, axis=1)
    exact = np.linalg.solve(np.eye(SIZE) - A.T, w.T).T
    # At a solution of zero, the variables themselves show no units.
    for b in (1 / w, 0 * w):
        assert_allclose(adjoint()(*map(np.float32, (b, stacked(A), w))), exact, rtol=2e-4)


@SLOW
def test_the_series_takes_over_where_restarted_gmres_stagnates():
    def first(b):  # the Krylov space of a unit vector gains next to nothing on a shift
        return jl.fixed_point(lambda x: 1.2 * jnp.pad(x[1:], (0, 1)) + b, jnp.zeros(100)).x[0]

    assert_allclose(jax.jit(jax.grad(first))(jnp.ones(100)), 1.2 ** np.arange(100), rtol=1e-9)


@pytest.mark.rounding
def test_a_derivative_that_does_not_exist_is_nan():
    A, b = stacked(np.diag(np.r_[1, np.full(SIZE - 1, 0.5)])), np.ones((COUNT, SIZE), np.float32)
    b[:, 0] = 0
    assert np.isnan(adjoint()(b, np.float32(A), np.ones_like(b))).all()


@SLOW
@pytest.mark.parametrize("diff", ["implicit", "unroll"])
def test_a_layer_has_the_gradient_of_the_unrolled_one_beside_a_failed_lane(diff):
    rng = np.random.default_rng(0)
    weights, rows = rng.normal(size=(SIZE, SIZE)) / 8, rng.normal(size=(4, SIZE))

    def ours(W, x):
        result = jl.fixed_point(lambda z: jnp.tanh(W @ z + x), 0 * x, diff=diff, maxiter=60)
        return jnp.where(result.success, result.x, 0).sum()

    def unrolled(W, x):
        return lax.scan(lambda z, _: (jnp.tanh(W @ z + x), None), 0 * x, length=80)[0].sum()

    def gradient(layer, rows):
        return jax.jit(jax.grad(lambda W: jax.vmap(layer, (None, 0))(W, rows).sum()))(weights)

    with_a_bad_row = np.vstack([np.full(SIZE, np.nan), rows])
    assert_allclose(gradient(ours, with_a_bad_row), gradient(unrolled, rows), atol=1e-7)


@SLOW
@pytest.mark.rounding
def test_a_large_map_with_a_loop_is_solved_from_a_warm_start():
    rng = np.random.default_rng(0)
    W, X = np.float32(rng.normal(size=(64, 64)) / 10), np.float32(rng.normal(size=(200, 64)))

    def twice(z):
        return lax.fori_loop(0, 2, lambda _, z: jnp.tanh(z @ W + X), z)

    exact = jax.jit(lambda z: lax.fori_loop(0, 100, lambda _, z: twice(z), z))(0 * X)
    result = jl.fixed_point(twice, exact + np.float32(1e-4), maxiter=200)
    assert result.success
    assert_allclose(result.x, exact, atol=1e-5)


@SLOW
@pytest.mark.rounding
def test_a_large_map_iterates_while_that_is_fast_and_is_accelerated_after():
    def solved(slowest):
        rates = jnp.where(jnp.arange(3000) % 2, 0.5, slowest)
        start = np.zeros(3000, np.float32)
        result = jl.fixed_point(lambda x: rates * x + 1, start, history=True, maxiter=50)
        return result.x[:2], result.success, result.history.x[:6, 1]

    slowest = np.float32([0.25, 0.999, np.nan])
    x, success, iterates = jax.jit(jax.vmap(solved))(slowest)
    assert list(success) == [True, True, False]
    assert_allclose(x[:2], [[4 / 3, 2], [1000, 2]], rtol=5e-4)
    assert_allclose(iterates[0], 2 - 2 * 0.5 ** np.arange(6))


@SLOW
@pytest.mark.rounding
def test_acceleration_does_not_take_em_to_a_saddle_point():
    def em(p, y):
        w, m, v = p[:, None, :]
        R = jax.nn.softmax(jnp.log(w) - jnp.log(v) / 2 - (y[:, None] - m) ** 2 / (2 * v), 1)
        N = R.sum(0)
        m = y @ R / N
        return jnp.stack([N / len(y), m, (R * (y[:, None] - m[None, :]) ** 2).sum(0) / N])

    rng = np.random.default_rng(0)
    Y = np.float32(2.5 * rng.integers(3, size=(40, 300)) + rng.normal(size=(40, 300)))
    result = solve(em, np.tile([[1 / 3] * 3, [1, 3, 5], [3] * 3], (40, 1, 1)), Y)
    assert result.success.all()
    slopes = jax.jit(jax.vmap(jax.jacfwd(em)))(result.x, Y).reshape(-1, 9, 9)
    assert np.abs(np.linalg.eigvals(slopes)).max() < 1


@SLOW
def test_a_function_without_derivatives_is_solved():
    def on_host(x):
        return jax.pure_callback(np.cos, x, x)

    result = jl.fixed_point(on_host, 1.0)
    assert result.success
    assert_allclose(result.x, 0.7390851332151607, rtol=1e-11)


def test_pytrees_arguments_and_the_iterates_of_plain_iteration():
    def fun(x, c):
        return {"a": x["b"].sum() / 4 + c, "b": x["a"] * jnp.array([0.5, 0.0])}

    start = {"a": 0.0, "b": np.zeros(2)}
    result = jl.fixed_point(fun, start, (7.0,), method="iteration", history=True, maxiter=50)
    assert result.success
    chex.assert_trees_all_close(result.x, result.fun, {"a": 8.0, "b": np.array([4.0, 0.0])})
    assert_allclose(result.history.x["a"][:4], [0, 7, 7, 7.875])


@pytest.mark.parametrize(
    ("fun", "x0", "error", "message"),
    [
        (jnp.sum, np.ones(2), ValueError, r"`fun` returns shape \(\), but `x0` is shape \(2,\)"),
        (jnp.transpose, np.ones((2, 3)), ValueError, "a start like it"),
        (lambda x: {"b": x["a"]}, {"a": 1.0}, ValueError, "a start like it"),
        (lambda x: 1j * x, 1.0, TypeError, "complex"),
    ],
)
def test_a_function_that_maps_elsewhere_is_refused(fun, x0, error, message):
    with pytest.raises(error, match=message):
        jl.fixed_point(fun, x0)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="`memory`"):
        jl.Anderson(memory=0)
    with pytest.raises(ValueError, match="`relaxation`"):
        jl.FixedPointIteration(relaxation=1.5)
