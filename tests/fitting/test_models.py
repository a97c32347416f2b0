"""`jl.models`: the formulas beside NumPy's and SciPy's, and the guesses by the true cost."""

import inspect
import itertools
import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy.special import voigt_profile

import jaxopt_lite as jl
from benchmarks import guesses
from benchmarks.sets import random_curves
from tests.compilations import count_compilations
from tests.data import needs

every_model = pytest.mark.parametrize("name", jl.models.__all__)
POINTS = 30


def parameters_of(model):
    return list(inspect.signature(model).parameters)[1:]


@every_model
def test_values_are_those_of_the_formula(name):
    curves = random_curves.simulate(name, 50, POINTS, "float64")
    values = guesses.values(getattr(jl.models, name), curves.x, curves.parameters)
    error = np.nanmax(np.abs(values - curves.truth), 1) / np.abs(curves.truth).max(1)
    assert error.max() < 1e-12


@every_model
def test_values_and_derivatives_are_finite_wherever_a_fit_may_step(name):
    model = getattr(jl.models, name)
    names, x = parameters_of(model), np.float32([-1e9, -1, 0, 1e-9, 1, 1e9])
    x = np.stack([x, x]) if name == "gaussian_2d" else x
    steps = [-1e9, -1, -1e-9, 0, 1e-30, 1e-9, 1, 1e9]
    rows = np.float32(np.random.default_rng(0).choice(steps, (4000, len(names))))

    def curve(p):
        return model(x, *p)

    def everything(p):
        return curve(p), jax.jacfwd(curve)(p), jax.grad(lambda p: curve(p).sum())(p)

    with jax.enable_x64(False):
        for result in jax.jit(jax.vmap(everything))(rows):
            assert result.dtype == "float32"
            is_finite = np.isfinite(result).reshape(len(rows), -1).all(1)
            assert is_finite.all(), rows[~is_finite][:5]


@pytest.mark.rounding
def test_voigt_is_scipys_to_rounding_even_in_the_tails(dtype):
    x = np.concatenate([np.linspace(0, 12, 601), -np.geomspace(1e-3, 1e5, 200)]).astype(dtype)
    ratios = np.geomspace(1e-8, 1e6, 57)
    pairs = [(1, 0), (0, 1), *zip(1 / (1 + ratios), ratios / (1 + ratios), strict=True)]
    sigma, gamma = np.array(pairs, dtype).T[..., None]
    values = jax.jit(jl.models.voigt)(x, 1, 0, sigma, gamma, 0)
    x, sigma, gamma = map(np.float64, (x, sigma, gamma))
    exact = voigt_profile(x, sigma, gamma) / voigt_profile(0, sigma, gamma)
    # SciPy's own error is up to 1e-13, so the next test checks the last digits of float64.
    eps = np.finfo(dtype).eps
    assert np.abs(values - exact).max() < max(5 * eps, 1e-13)
    # Rounding x alone changes exp(-x^2 / 2) by x^2 roundings.
    assert np.abs(values[1:] / exact[1:] - 1).max() < max(100 * eps, 1e-13)


def test_voigt_has_the_values_and_derivatives_of_faddeevas_function(dtype):
    def exact(x, center, sigma, gamma):
        def profile(d):
            z = (d + 1j * gamma) / (sigma * mpmath.sqrt(2))
            return (mpmath.exp(-z * z) * mpmath.erfc(-1j * z)).real

        return profile(x - center) / profile(0)

    points = np.array(
        list(itertools.product([0, 0.3, 1.7, 6], [0], [1, 0.05], [0, 0.25, 4])), dtype
    )
    both = jax.value_and_grad(lambda p: jl.models.voigt(p[0], 1, *p[1:], 0))
    values, slopes = jax.jit(jax.vmap(both))(points)
    with mpmath.workdps(30):
        heights = np.array([float(exact(*map(mpmath.mpf, p.tolist()))) for p in points])
        expected = [
            [float(mpmath.diff(exact, point.tolist(), order)) for order in np.eye(4, dtype=int)]
            for point in points
        ]
    assert np.abs(values - heights).max() < 5 * np.finfo(dtype).eps
    widths = points[:, 2:].sum(1, keepdims=True)
    assert np.abs((slopes - np.array(expected)) * widths).max() < 100 * np.finfo(dtype).eps


@every_model
def test_a_guess_is_close_in_any_units_and_finite_for_any_data(name):
    model, curves = getattr(jl.models, name), random_curves.simulate(name, 200, POINTS, "float32")
    ramp, ones = np.arange(POINTS), np.ones(POINTS)
    awkward = [ramp, 0 * ones, 7 * ones, np.nan * ones, np.where(ramp == 3, 1, np.nan)]
    awkward += [np.where(ramp == 3, np.inf, ramp), 1e6 + ramp, (ramp - 15) * 2e37, 1e-37 * ramp]
    x, y = np.float32(list(itertools.product(awkward, repeat=2))).swapaxes(0, 1)
    x = np.stack([x, x], 1) if name == "gaussian_2d" else x
    with jax.enable_x64(False):
        start = jax.vmap(model.guess)(np.concatenate([curves.x, x]), np.concatenate([curves.y, y]))
    assert set(start) == set(parameters_of(model))
    assert all(value.dtype == "float32" and np.isfinite(value).all() for value in start.values())
    start = {key: np.asarray(value)[:200] for key, value in start.items()}
    cost = random_curves.costs(curves, guesses.values(model, curves.x, start))
    assert np.mean(cost < 2 * random_curves.costs(curves, curves.truth)) >= 0.98


@every_model
@pytest.mark.slow
def test_fits_without_a_start_reach_the_true_cost_on_the_native_back_end(name, dtype):
    with jl.backend("native"):
        reached, _ = guesses.trial(name, 500, POINTS, dtype, seed=1)
    assert reached.mean() >= 0.98


@needs("dose_response")
@pytest.mark.slow
def test_hill_fits_the_dose_response_set_no_worse_than_its_reference_start():
    with jax.enable_x64(False):
        bounded, reference, _ = guesses.compare_doses("hill", bounded=True)
        free, _, parameters = guesses.compare_doses("hill", bounded=False)
    for cost in (bounded, free):
        assert cost.sum() <= reference.sum()
        assert np.mean(cost > 1.01 * reference) < 0.002
    assert (parameters["ec50"] > 0).all()


def test_a_long_record_of_a_fast_oscillation_is_found():
    curves = random_curves.simulate("damped_sine", 20, 3000, "float64")
    start = jax.vmap(jl.models.damped_sine.guess)(curves.x, curves.y)
    cost = random_curves.costs(curves, guesses.values(jl.models.damped_sine, curves.x, start))
    assert (cost < 1.1 * random_curves.costs(curves, curves.truth)).all()


def test_a_guess_takes_data_as_people_hold_them_and_compiles_once():
    guess, x, y = jl.models.exponential.guess, list(range(8)), [256 // 2**k + 3 for k in range(8)]
    first = guess(x, y)
    assert list(first) == ["amplitude", "rate", "offset"]
    np.testing.assert_allclose(list(first.values()), [256, np.log(2), 3], rtol=1e-3)
    gaps = np.arange(8) == 2
    forms = [
        (np.array(x), pd.Series(y)),
        (pd.Series(x, dtype="Int64"), [None, *y[1:]]),
        (np.where(gaps, np.nan, x), np.where(gaps, 1e9, y)),
        (x, np.ma.array(np.where(gaps, 1e9, y), mask=gaps)),
    ]
    with count_compilations() as compilations:
        rates = [guess(*form)["rate"] for form in forms]
    assert not compilations
    np.testing.assert_allclose(rates, np.log(2), rtol=1e-3)
    assert guess(x, np.float32(y))["rate"].dtype == "float32"


def test_a_spot_is_the_same_as_an_image_a_stack_or_a_list_of_points():
    model, (y, x) = jl.models.gaussian_2d, np.mgrid[:9, :12]
    true = {"height": -5, "centerx": 7.3, "centery": 2.6, "sigmax": 2, "sigmay": 1, "offset": 9}
    image = 9 - 5 * np.exp(-((x - 7.3) ** 2 / 4 + (y - 2.6) ** 2) / 2)
    for xy in ((x, y), np.stack([x, y]), (x[:1], y[:, :1]), [x.ravel(), y.ravel()]):
        values = jax.jit(lambda xy=xy: model(xy, **true))()
        np.testing.assert_allclose(values.reshape(image.shape), image)
        assert jax.tree.map(float, model.guess(xy, values)) == pytest.approx(true, rel=1e-3)


def test_a_guess_for_counts_is_positive_so_that_a_poisson_fit_can_start():
    x = np.linspace(0, 10, POINTS)
    counts = np.random.default_rng(0).poisson(200 * np.exp(-1.2 * x) + 0.05, (100, POINTS))
    start = jax.vmap(lambda y: jl.models.exponential.guess(x, y))(counts)
    assert (start["offset"] + start["amplitude"] * np.exp(-10 * start["rate"]) > 0).all()


def test_growth_far_from_the_origin_has_a_slope_in_float32():
    year, amplitude, rate = np.float32([2020, 1e-33, -0.04])
    slope = jax.jit(jax.jacfwd(lambda r: jl.models.exponential(year, amplitude, r, 0)))(rate)
    assert slope == pytest.approx(-2020e-33 * np.exp(0.04 * 2020), rel=1e-4)


def test_wrong_data_are_named():
    with pytest.raises(ValueError, match=r"`xdata` has shape \(5,\).*jax.vmap"):
        jl.models.gaussian.guess(np.arange(5), np.ones((3, 5)))
    with pytest.raises(ValueError, match="transpose"):
        jl.models.gaussian_2d.guess(np.ones((5, 2)), np.ones(5))
    with pytest.raises(ValueError, match="empty"):
        jl.models.hill.guess([], [])
    with pytest.raises(TypeError, match="real"):
        jl.models.damped_sine.guess([1, 2], [1j, 2])


def test_a_model_is_a_plain_function():
    assert inspect.isfunction(jl.models.gaussian)
    assert pickle.loads(pickle.dumps(jl.models.gaussian.guess)) is jl.models.gaussian.guess
    assert jl.models.power_law(pd.Series([0, 2]), 3, 2, 1).tolist() == [1, 13]


def test_a_fit_without_a_start_differentiates_in_its_data():
    x = jnp.linspace(0, 4, POINTS)
    y = 2 * jnp.exp(-1.5 * x) + 1
    slopes = jax.grad(lambda y: jl.curve_fit(jl.models.exponential, x, y).x["rate"])(y)
    jacobian = np.stack([np.exp(-1.5 * x), -2 * x * np.exp(-1.5 * x), np.ones(POINTS)], 1)
    np.testing.assert_allclose(slopes, np.linalg.pinv(jacobian)[1], atol=1e-8)
