"""Textbook iterates and rates of convergence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.minimization.smooth.bfgs import bfgs_factors

PURE = {"line_search": jl.FixedStep(), "safeguard": None}


def iterates(fun, x0, method, small=0.0, maxiter=100):
    """Return the iterates up to the first whose gradient is `small`, and their gradients' norms."""
    result = jl.minimize(fun, np.array(x0), method=method, tol=0, maxiter=maxiter, history=True)
    path = np.asarray(result.history.x)[: result.nit + 1]
    norms = np.linalg.norm(
        np.reshape(jax.jit(jax.vmap(jax.grad(fun)))(path), (len(path), -1)), axis=1
    )
    count = np.argmax(norms <= small) + 1 if np.any(norms <= small) else len(path)
    return path[:count], norms[:count]


def himmelblau(p):
    return (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2


def rosenbrock(p):
    return 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2


def test_newton_takes_five_steps_on_himmelblau_and_is_quadratic_and_affine_invariant():
    def path_in(basis):
        x0 = np.linalg.solve(basis, [4, 2.5])
        path, norms = iterates(lambda z: himmelblau(basis @ z), x0, jl.Newton(**PURE), 1e-10)
        return path @ basis.T, norms

    path, norms = path_in(np.eye(2))
    assert len(path) == 1 + 5
    assert_allclose(path[[1, -1]], [[3.281417, 2.056664], [3, 2]], atol=1e-6)
    assert np.all(norms[1:5] <= 0.1 * norms[:4] ** 2)
    assert_allclose(path_in(np.array([[2.0, 1], [-3, 0.5]]))[0][:5], path[:5], rtol=1e-10)


def test_chord_method_takes_52_steps_on_himmelblau():
    assert len(iterates(himmelblau, [4, 2.5], jl.Newton(**PURE, refresh=None), 1e-10)[0]) == 1 + 52


def test_steepest_descent_zigzags_63_times():
    method = jl.GradientDescent(line_search=jl.ExactSearch())
    path, norms = iterates(lambda p: p[0] ** 2 + 10 * p[1] ** 2, [1, 0.1], method, 1e-5)
    assert len(path) == 1 + 63
    assert_allclose(np.linalg.norm(np.diff(path, axis=0), axis=1) / norms[:-1], 1 / 11, rtol=1e-6)


def test_newton_with_halving_takes_25_steps_on_rosenbrock():
    method = jl.Newton(line_search=jl.Armijo(0.01, 0.5))
    path, _ = iterates(rosenbrock, [-1.9, 2], method, 1e-13)
    assert len(path) == 1 + 25
    both = jax.jit(lambda x: (jax.hessian(rosenbrock)(x), jax.grad(rosenbrock)(x)))
    full = [np.linalg.norm(np.linalg.solve(*both(x))) for x in path[:-2]]
    lengths = np.linalg.norm(np.diff(path[:-1], axis=0), axis=1) / full
    assert_allclose(np.sort(lengths[lengths < 0.9]), [1 / 8, 1 / 4, 1 / 2], rtol=1e-6)


@pytest.mark.slow
def test_pure_newton_diverges_where_the_globalised_one_converges():
    def fun(x):
        return jnp.sqrt(1 + x**2)

    result = jl.minimize(fun, 2.0, method=jl.Newton(**PURE), maxiter=2, history=True)
    assert_allclose(result.history.x, [2, -8, 512])
    assert (result.x, result.success) == (2, False)
    for x0 in (2.0, 10.0):
        result = jl.minimize(fun, x0, method="newton")
        assert result.success
        assert abs(result.x) < 1e-7


@pytest.mark.slow
def test_pure_newton_ends_at_a_maximum():
    def fun(x):
        return x**4 - 2 * x**2

    x = jl.minimize(fun, 0.4, method=jl.Newton(**PURE)).x
    assert abs(x) < 1e-8
    assert jl.diagnostics.classify(fun, x) == "maximum"


def test_bfgs_is_superlinear():
    norms = iterates(himmelblau, [4, 2.5], "bfgs", 1e-11)[1]
    assert norms[-1] / norms[-3] < 1e-4


def test_bfgs_update_stays_definite_and_meets_the_secant_equation():
    rng, inverse = np.random.default_rng(0), np.eye(4)
    for step, turn in rng.normal(size=(6, 2, 4)):
        turn *= np.sign(step @ turn)
        u, v = bfgs_factors(inverse @ turn, step, turn)
        inverse = inverse + np.outer(u, v) + np.outer(v, u)
        assert_allclose(inverse @ turn, step, rtol=1e-6)
        assert np.linalg.eigvalsh(inverse)[0] > 0


@pytest.mark.slow
def test_inexact_newton_converges_as_fast_as_its_forcing_term_shrinks():
    weights = np.linspace(1, 30, 60)

    def fun(x):
        return jnp.sum(weights * (jnp.exp(x) - 2 * x))

    linear, superlinear, quadratic = (
        iterates(fun, np.ones(60), jl.NewtonCG(forcing=forcing), 1e-8)[1]
        for forcing in ("linear", "superlinear", "quadratic")
    )
    assert len(linear) > len(superlinear) > len(quadratic)
    assert 0.1 < linear[-1] / linear[-2] < 0.51
    for norms, order in ((superlinear, 1.5), (quadratic, 2)):
        residual = norms[0] * (norms[-3] / norms[0]) ** order
        taylor = norms[-3] ** 2 / 3  # f''' / (2 f''^2) is at most 1/4 at the solution
        assert norms[-2] <= residual + taylor


@pytest.mark.parametrize(
    "formula",
    ["fletcher-reeves"]
    + [pytest.param(f, marks=pytest.mark.slow) for f in ("polak-ribiere", "hestenes-stiefel")],
)
def test_conjugate_gradients_end_in_n_steps_on_a_quadratic(formula):
    method = jl.CG(formula=formula, line_search=jl.ExactSearch())
    path, _ = iterates(lambda x: np.arange(1.0, 6) @ (x - 1) ** 2, np.zeros(5), method, 1e-6)
    assert len(path) == 1 + 5
