"""The entry point: kinds of function and of method, large problems, and errors."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from benchmarks.cutest_smooth import run
from benchmarks.sets import cutest
from tests.compilations import count_compilations
from tests.data import needs

MATRIX_FREE = ["l-bfgs", "l-bfgs-b", "newton-cg", "trust-steihaug"]


def bowl(x):
    return jnp.sum(jnp.exp(x) - 2 * x)


def test_a_numpy_function_is_solved_as_a_black_box():
    fun = jl.derivatives.black_box(lambda x: 100 * np.square(x[1] - x[0] ** 2) + (1 - x[0]) ** 2)
    result = jl.minimize(fun, np.array([-1.2, 1.0]))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


def test_a_function_without_second_derivatives_is_solved():
    @jax.custom_vjp
    def fun(x):
        return bowl(x)

    fun.defvjp(lambda x: (fun(x), x), lambda x, scale: (scale * (jnp.exp(x) - 2),))
    result = jl.minimize(fun, np.array([0.0, 3.0]))
    assert result.success
    assert_allclose(result.x, np.log(2), rtol=1e-7)


def test_optax_runs_on_a_pytree_with_bounds_aux_and_no_second_compilation():
    def solve(rate):
        def fun(p):
            return bowl(p["a"]) + (p["b"] - 5) ** 2, {"twice": 2 * p["b"]}

        x0 = {"a": np.zeros(2), "b": 0.0}
        return jl.minimize(fun, x0, upper={"b": 1.0}, has_aux=True, method=optax.adam(rate))

    first = solve(0.1)
    assert first.success
    assert_allclose(first.x["a"], np.log(2), rtol=1e-6)
    assert (first.aux["twice"], first.multipliers.upper["b"]) == (2, 8)
    with count_compilations() as compilations:
        second = solve(0.003)
    assert not compilations
    assert second.nit > first.nit


def test_sgd_with_variance_reduction_reaches_the_regression_on_all_rows():
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(205, 3)), rng.normal(size=205)
    method = jl.SGD(learning_rate=lambda k: 0.05, momentum=0.3, variance_reduction=True)
    result = jl.minimize(
        lambda w, a, y: jnp.mean((a @ w - y) ** 2), np.ones(3), (a, y), method=method
    )
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(a, y)[0], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jl.NewtonCG, jl.TrustSteihaug])
def test_a_preconditioner_undoes_the_conditioning(method):
    weights = np.logspace(0, 8, 500)
    chosen = method(preconditioner=lambda x, v: v / weights)
    result = jl.minimize(lambda x: weights @ (x - 1) ** 2, np.full(500, 3.0), method=chosen)
    assert result.success
    assert result.nit <= 3
    assert_allclose(result.x, 1, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("method", MATRIX_FREE)
def test_a_million_variables_take_linear_memory(method):
    n, lower = 1_000_000, 0.8 if method == "l-bfgs-b" else None
    targets = np.linspace(2, 3, n)

    def solve(x0, targets):
        return jl.minimize(
            lambda x: jnp.sum(jnp.exp(x) - targets * x), x0, lower=lower, method=method
        )

    program = jax.jit(solve).lower(np.ones(n), targets).compile()
    assert program.memory_analysis().temp_size_in_bytes < 150 * 8 * n
    result = program(np.ones(n), targets)
    assert result.success
    assert_allclose(result.x, np.maximum(np.log(targets), lower or 0), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", MATRIX_FREE)
def test_a_pytree_of_network_weights_is_trained(method):
    rng, t = np.random.default_rng(0), np.linspace(-2, 2, 30)[:, None]
    shapes = {"hidden": (1, 4), "bias": (1, 4), "out": (4, 1)}

    def loss(w):
        error = jnp.tanh(t @ w["hidden"] + w["bias"]) @ w["out"] - np.sin(2 * t)
        return jnp.mean(error**2) + 1e-4 * sum(jnp.sum(leaf**2) for leaf in w.values())

    result = jl.minimize(loss, {k: rng.normal(size=s) for k, s in shapes.items()}, method=method)
    assert result.success
    assert result.fun < 0.02
    assert max(np.abs(g).max() for g in jax.jit(jax.grad(loss))(result.x).values()) < 1e-7


@needs("cutest")
@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", ["BENNETT5LS", "DJTL", "MGH17LS", "PALMER2C"])
def test_the_default_solves_badly_scaled_cutest_problems(name):
    row = next(row for row in cutest.rows("unconstrained") if row["name"] == name)
    result, verdict = run(cutest.load(row), "default")
    assert result.success
    assert verdict.solved


@pytest.mark.parametrize("method", ["bfgs", "sr1", "newton", "trust-exact", "trust-dogleg"])
def test_a_dense_method_refuses_a_million_variables(method):
    with pytest.raises(ValueError, match="'l-bfgs'"):
        jl.minimize(bowl, np.zeros(1_000_000), method=method)


@pytest.mark.parametrize(
    ("fun", "options", "remedy"),
    [
        (lambda x: x, {}, "least_squares"),
        (lambda x: (bowl(x), x), {}, "has_aux=True"),
        (bowl, {"has_aux": True}, "pair"),
        (bowl, {"method": "cg", "lower": 0}, "'l-bfgs-b'"),
        (bowl, {"method": "bfgs", "eq": bowl}, "'interior-point'"),
        (bowl, {"method": "lbfgs"}, "Did you mean 'l-bfgs'"),
        (lambda x, a, b: bowl(x), {"method": "sgd", "args": (np.ones(3), np.ones(4))}, "rows"),
    ],
)
def test_an_error_names_the_remedy(fun, options, remedy):
    with pytest.raises((ValueError, TypeError), match=remedy):
        jl.minimize(fun, np.zeros(2), **options)


def test_a_long_lbfgs_step_follows_the_bfgs_formula_on_the_latest_pairs():
    n, memory = 1000, 3
    weights = np.linspace(1, 30, n)

    def fun(x):
        return jnp.sum(weights * (jnp.exp(x) - 2 * x))

    result = jl.minimize(fun, np.zeros(n), method=jl.LBFGS(memory=memory), maxiter=8, history=True)
    x = np.asarray(result.history.x)
    gradients = weights * (np.exp(x) - 2)
    steps, turns = np.diff(x, axis=0), np.diff(gradients, axis=0)
    for k in (1, 2, 7):  # before the ring is full, and after it has wrapped
        inverse = np.eye(n) * (steps[k - 1] @ turns[k - 1]) / (turns[k - 1] @ turns[k - 1])
        for s, y in list(zip(steps[:k], turns[:k], strict=True))[-memory:]:
            shift = np.eye(n) - np.outer(s, y) / (s @ y)
            inverse = shift @ inverse @ shift.T + np.outer(s, s) / (s @ y)
        direction = -inverse @ gradients[k]
        assert_allclose(steps[k] / steps[k, 0], direction / direction[0], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("diff", ["implicit", "unroll"])
def test_long_solves_in_a_batch_find_a_hidden_valley_and_differentiate(diff):
    # The first steps leave a gradient that is tiny beside the start's, far from the minimum.
    weights = np.where(np.arange(1000) < 990, 1, 1e-9)

    def total(centre):
        result = jl.minimize(
            lambda x: weights @ (x - centre) ** 2, np.zeros(1000), maxiter=30, diff=diff
        )
        return result.x.mean(), result

    centres = np.array([2.0, np.nan, -3.0])
    slopes, results = jax.vmap(jax.grad(total, has_aux=True))(centres)
    assert results.success.tolist() == [True, False, True]
    assert_allclose(results.x[::2, -1], centres[::2], rtol=1e-6)
    assert_allclose(slopes[::2], 1, rtol=1e-4)
