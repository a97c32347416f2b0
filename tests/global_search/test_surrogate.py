"""Surrogate models, against SciPy and against textbook formulas in NumPy."""

from functools import partial

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

import jaxopt_lite as jl
from jaxopt_lite.global_search.models.process import _loss_and_slope, condition

RNG = np.random.default_rng(0)
X = np.vstack([[0, 0], [1, 1], RNG.uniform(size=(28, 2))])
NEW = RNG.uniform(0.1, 0.9, size=(50, 2))
FITS = {
    "polynomial": partial(jl.surrogate.polynomial, degree=4),
    "linear": partial(jl.surrogate.radial_basis, kernel="linear"),
    "thin-plate": jl.surrogate.radial_basis,
    "gaussian": partial(jl.surrogate.radial_basis, kernel="gaussian"),
    "kriging": jl.surrogate.kriging,
}


def hill(x):
    return np.sin(3 * x[..., 0]) + x[..., 0] * np.cos(2 * x[..., 1])


def predict(model, x):
    return np.asarray(jax.jit(lambda model, x: model(x))(model, x))


def test_a_polynomial_is_the_least_squares_fit_of_all_terms_up_to_its_degree():
    def monomials(x):
        return np.stack([x[:, 0] ** i * x[:, 1] ** j for i in range(5) for j in range(5 - i)], 1)

    expected = monomials(NEW) @ np.linalg.lstsq(monomials(X), hill(X))[0]
    assert_allclose(predict(FITS["polynomial"](X, hill(X)), NEW), expected, atol=1e-10)


@pytest.mark.parametrize("kernel", ["linear", "thin-plate", "gaussian"])
def test_a_radial_basis_agrees_with_scipy(kernel):
    name = kernel.replace("thin-plate", "thin_plate_spline")
    reference = RBFInterpolator(X, hill(X), kernel=name, degree=1, epsilon=len(X) ** 0.5 / 2)
    assert_allclose(predict(FITS[kernel](X, hill(X)), NEW), reference(NEW), atol=1e-8)


def test_kriging_matches_the_bordered_system_and_refits_without_each_point():
    y = np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1])
    model = jl.surrogate.kriging(X, y)
    lengths = np.asarray(model.lengths)

    def textbook(x, y, new):
        def bordered(a):
            kernel = np.exp(-np.sum(((a[:, None] - x) / lengths) ** 2, axis=-1))
            return np.hstack([kernel, np.ones((len(a), 1))])

        matrix = np.vstack([bordered(x), [*np.ones(len(x)), 0]])
        weights = np.linalg.solve(matrix, bordered(new).T)
        return y @ weights[:-1], 1 - np.sum(weights * bordered(new).T, axis=0)

    left_out = np.hstack([textbook(np.delete(X, i, 0), np.delete(y, i), X[[i]]) for i in range(30)])
    errors = y - left_out[0]
    mean, variance = textbook(X, y, NEW)
    std = np.sqrt(np.mean(errors**2 / left_out[1]) * variance)
    assert_allclose(model.errors, errors, atol=1e-6)
    assert_allclose(predict(model, NEW), mean, atol=1e-6)
    assert_allclose(jax.jit(model.std)(NEW), std, atol=1e-5)


def test_kriging_gives_a_long_length_to_a_variable_that_hardly_matters():
    model = jl.surrogate.kriging(X, np.sin(12 * X[:, 0]) + 0.1 * X[:, 1])
    assert model.lengths[1] > 10 * model.lengths[0]
    assert_allclose(predict(model, NEW), np.sin(12 * NEW[:, 0]) + 0.1 * NEW[:, 1], atol=0.01)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.rounding
def test_a_model_predicts_in_any_units_despite_a_repeated_point(name, dtype):
    units, offset = np.array([1e-6, 1e5]), np.array([0, 3e5])
    x = np.vstack([X[:-1], X[5]])
    model = FITS[name]((x * units + offset).astype(dtype), (1e8 * hill(x)).astype(dtype))
    values = predict(model, NEW * units + offset)
    chex.assert_type(values, dtype)
    plain = FITS[name](x.astype(dtype), hill(x).astype(dtype))
    assert_allclose(values / 1e8, predict(plain, NEW), atol=0.01)
    assert_allclose(predict(plain, np.resize(x, NEW.shape))[:30], hill(x), atol=0.02)


@pytest.mark.parametrize("name", FITS)
def test_constant_values_give_a_constant_model(name):
    assert_allclose(predict(FITS[name](X, np.full(30, 7.0)), NEW), 7, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_model_has_a_slope_at_its_own_samples_and_is_differentiable_in_the_values(name):
    def value(y, point):
        return FITS[name](X, y)(point)

    in_values, slope = jax.jit(jax.grad(value, (0, 1)))(hill(X), X[7])
    model, steps = FITS[name](X, hill(X)), 1e-3 * np.eye(2)
    differences = (predict(model, X[7] + steps) - predict(model, X[7] - steps)) / 2e-3
    assert_allclose(slope, differences, atol=1e-4)
    assert_allclose(np.asarray(in_values) @ hill(X), predict(model, X[7]), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.surrogate.kriging(X, hill(X)[:5]), "`y` has"),
        (lambda: jl.surrogate.kriging(X, np.full(30, np.nan)), "`y` is NaN"),
        (lambda: jl.surrogate.kriging(X[:2], [1, 2]), "needs 3"),
        (lambda: jl.surrogate.kriging(np.arange(3000), np.arange(3000)), "up to 2,000"),
        (lambda: jl.surrogate.polynomial(X, hill(X), degree=7), "needs 36"),
        (lambda: jl.surrogate.polynomial(X, hill(X), degree=-1), "`degree`"),
        (lambda: jl.surrogate.radial_basis(X, hill(X), kernel="cubic"), "`kernel`"),
        (lambda: jl.surrogate.radial_basis(X, hill(X), width=1.0), "`width` has no effect"),
        (lambda: FITS["gaussian"](X, hill(X), width=0), "`width` must be"),
        (lambda: FITS["linear"](X, hill(X))(np.zeros(3)), "has 2 variables"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_slope_of_the_left_out_errors_matches_differences_and_ignores_padding():
    @jax.jit
    def loss(logs):
        return _loss_and_slope(condition(X, hill(X), np.arange(30) < 25, jax.numpy.exp(logs)))

    logs = np.log([0.3, 0.2])
    differences = [(loss(logs + h)[0] - loss(logs - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_allclose(loss(logs)[1], differences, rtol=1e-6)


@pytest.mark.rounding
def test_kriging_of_replicated_runs_is_that_of_their_means(dtype):
    rng = np.random.default_rng(0)
    x, elsewhere = rng.uniform(size=(2, 20, 2)).astype(dtype)
    y, truth = (np.sin(4 * p[:, 0]) + p[:, 1] ** 2 for p in (x, elsewhere))
    once = jl.surrogate.kriging(x, y)
    twice = jl.surrogate.kriging(np.r_[x, x], np.r_[y + 0.01, y - 0.01])
    assert np.median(np.abs(twice(elsewhere) - truth)) < 0.01
    assert_allclose(twice(elsewhere), once(elsewhere), atol=0.02)
    assert_allclose(twice.errors[:20] - twice.errors[20:], 0.02, atol=1e-5)
