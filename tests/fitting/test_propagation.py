"""`propagate`, `band` and `covariance`, against lmfit, SciPy and closed forms."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxopt_lite as jl
from tests.compilations import count_compilations
from tests.fitting.models import P0, T, decay, noisy, numpy_decay

propagate, band, covariance = (
    jl.uncertainty.propagate,
    jl.uncertainty.band,
    jl.uncertainty.covariance,
)
START = {"height": 1.0, "rate": 1.0, "offset": 0.0}
SAMPLE = np.random.default_rng(0).normal(3, 2, 50)
in_float32 = jax.enable_x64(False)


@cache
def fit_of(kind):
    return jl.curve_fit(decay, T, noisy(), START if kind is dict else P0)


@cache
def reference():
    parameters = lmfit.create_params(**START, area={"expr": "height / rate"})
    return lmfit.Model(numpy_decay).fit(noisy(), parameters, t=T)


def old(fit):
    """Return a fit as version 1 pickled it."""
    return replace(fit, dof=None, _noise=None, _noise_kind=None, _correlation_root=None)


@pytest.mark.parametrize(
    ("kind", "function"),
    [
        (dict, lambda height, rate, offset: height / rate),
        (dict, lambda rate, height: height / rate),
        (dict, lambda rate, **rest: rest["height"] / rate),
        (dict, lambda p: p["height"] / p["rate"]),
        (list, lambda height, rate, offset: height / rate),
        (list, lambda p: p[0] / p[1]),
        (list, lambda *p: p[0] / p[1]),
    ],
)
def test_a_derived_quantity_agrees_with_lmfit_however_it_is_written(kind, function):
    area = reference().params["area"]
    for fit in (fit_of(kind), old(fit_of(kind))):
        assert_allclose(propagate(function, fit), (area.value, area.stderr), 1e-4)


def test_bands_agree_with_lmfit_and_compile_once():
    x, fit = np.linspace(-1, 5, 7), fit_of(dict)
    curve, width = reference().eval(t=x), reference().eval_uncertainty(t=x, sigma=0.9, dscale=1e-4)
    for prediction, half in ((False, width), (True, reference().dely_predicted)):
        low, high = band(decay, x, fit, level=0.9, prediction=prediction)
        assert_allclose([curve - low, high - curve], [half, half], 1e-3)
    propagate(lambda rate: 2.0 * rate, fit)
    with count_compilations() as compiled:
        band(lambda t, **p: decay(t, **p), x + 1, fit, level=0.5)
        propagate(lambda rate: 3.0 * rate, fit)
    assert not compiled


@pytest.mark.rounding
def test_float32_keeps_its_digits_far_from_the_origin_and_in_small_units():
    def parabola(x, a, b, c):
        return a + x * (b + x * c)

    x, y = T + 100, 1e-25 * noisy()
    fit = jl.curve_fit(parabola, x, y, [0.0, 0.0, 0.0])
    q = np.linalg.qr(np.vander(T, 3))[0]
    width = stats.t.ppf(0.975, 27) * np.linalg.norm(y - q @ (q.T @ y)) / 27**0.5
    low, high = band(parabola, x, fit)
    assert_allclose((high - low) / 2, width * np.linalg.norm(q, axis=1), 0.02)


def test_a_batch_with_unidentified_fixed_and_failed_parameters():
    def model(x, mean, held, idle):
        return mean + jnp.sqrt(held)

    def derived(mean, held, idle):
        return {"both": jnp.stack([2 * mean + jnp.sqrt(held), mean + idle]), "z": mean * (1 + 2j)}

    def fit(y):
        p0 = {"mean": 1.0, "held": 0.0, "idle": 1.0}
        return jl.curve_fit(model, T[:4], y, p0, fixed=["held"], loss="poisson")

    fits = jax.vmap(fit)(np.array([[0.0, 1, 2, 1], [98, 102, 100, 100], [-1, 1, 1, 1]]))
    errors = np.array([0.5, 5, np.nan])
    for _, found in (propagate(derived, fits), jax.vmap(lambda f: propagate(derived, f))(fits)):
        assert_allclose(found["both"], np.c_[2 * errors, errors * np.inf], 1e-6)
        assert_allclose(found["z"], errors * (1 + 2j), 1e-6)
    low, high = band(model, [0, 1], fits, prediction=True)
    width = stats.norm.ppf(0.975) * np.sqrt([1.25, 125, np.nan])
    assert_allclose(high[:, 1], np.add([1, 100, 0], width), 1e-6)
    assert_allclose(low[:, 1], [0, 100 - width[1], np.nan], 1e-6)


@pytest.mark.slow
def test_a_failed_fit_leaves_the_gradient_of_a_band_finite():
    def total(scale):
        fits = jax.vmap(lambda gap: jl.curve_fit(decay, T, scale * noisy() + gap, P0))(gaps)
        high = band(decay, T, fits, prediction=True)[1]
        return jnp.sum(jnp.where(fits.success[:, None], high, 0))

    gaps = np.array([0, np.nan])
    value, slope = jax.jit(jax.value_and_grad(total))(1.0)
    assert_allclose(slope, value, 1e-6)  # the band is proportional to the data


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda: band(decay, T, fit_of(dict), level=1), ValueError, "`level`"),
        (lambda: band(decay, T, old(fit_of(dict))), ValueError, "`fit`.*earlier version"),
        (lambda: band(lambda t, **p: t + T, T[:3], fit_of(dict)), TypeError, "`xdata`"),
        (lambda: propagate(lambda rat: 1 / rat, fit_of(dict)), TypeError, "`function`.*'rate'"),
        (lambda: propagate(lambda rate: 1 / rate, fit_of(list)), TypeError, "by position"),
        (lambda: propagate(lambda a, b: a, fit_of(list)), TypeError, "`function"),
        (lambda: propagate(sum, fit_of(list).x), TypeError, "`fit`"),
        (lambda: propagate(sum, replace(fit_of(list), cov=None)), ValueError, "too large"),
        (lambda: covariance(sum, fit_of(list)), TypeError, "`result`"),
    ],
)
def test_a_wrong_argument_is_named(mistake, error, words):
    with pytest.raises(error, match=words):
        mistake()


def residuals(p, y):
    return decay(T, *p) - y


def test_least_squares_keeps_its_loss_and_its_fixed_variables():
    y, options = noisy() + (np.arange(30) == 4), {"loss": "soft_l1", "f_scale": 0.1}
    box = {"lower": [0, 0, 0.5], "upper": [9, 9, 0.5]}
    result = jl.least_squares(residuals, P0, (y,), **box, **options)
    theirs = optimize.least_squares(lambda p: numpy_decay(T, *p, 0.5) - y, [2, 1], **options)
    expected = np.pad(np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / 28, (0, 1))
    cov, stderr = covariance(residuals, result, (y,))
    assert_allclose(cov, expected, 1e-3)
    assert_allclose(stderr, np.sqrt(np.diag(expected)), 1e-3)
    with pytest.raises(ValueError, match="`args`"):
        covariance(residuals, result, (2 * y,))
    with pytest.raises(ValueError, match="robust loss"):
        covariance(residuals, replace(result, _loss=None, _f_scale=None, _fixed=None), (y,))
    with pytest.raises(ValueError, match="`fun` returns 3"):
        covariance(lambda p: p, result)


def unlikelihood(p, sample):
    value = jnp.sum(((sample - p["mean"]) / p["width"]) ** 2 / 2 + jnp.log(p["width"]))
    return value, {"count": len(sample)}


@in_float32
def test_a_likelihood_has_its_closed_form_in_a_batch_with_a_bound_and_a_bad_lane():
    def errors(sample):
        start, lower = {"mean": 1.0, "width": 1.0}, {"mean": 0.0, "width": 0.01}
        result = jl.minimize(unlikelihood, start, (sample,), lower=lower, has_aux=True)
        return covariance(unlikelihood, result, (sample,))[1]

    found = jax.jit(jax.vmap(errors))(np.stack([SAMPLE, SAMPLE - 4, SAMPLE * np.nan]))
    widths = np.array([SAMPLE.std(), np.sqrt(np.mean((SAMPLE - 4) ** 2)), np.nan])
    assert_allclose(found["mean"], widths * [1, 0, 1] / np.sqrt(50), 1e-3)
    assert_allclose(found["width"], widths / np.sqrt(100), 1e-3)


@in_float32
def test_a_flat_or_falling_direction_has_an_infinite_error():
    def valley(p, sign):
        return 50 * (p[0] * p[1] - 2) ** 2 + 2 * (p[2] - 1) ** 2 + sign * p[3] ** 2

    result = jl.minimize(valley, [1.0, 3.0, 0.0, 0.0], (np.float32(0.5),))
    # A solve may leave a gradient, which gives the valley a slight curvature.
    for error in (0, 1e-4, -1e-4):
        nearby = replace(result, x=result.x * np.float32(1 + error))
        assert_allclose(covariance(valley, nearby, np.float32(0.5))[1], [np.inf, np.inf, 0.5, 1])
    cov, stderr = covariance(valley, result, np.float32(-0.5))
    assert_array_equal(np.isinf(stderr), [True, True, False, True])
    assert_allclose(cov[2], [np.inf, np.inf, 0.25, np.inf], 1e-6)
    with pytest.raises(ValueError, match="not the minimum"):
        covariance(valley, replace(result, x=result.x + 3), np.float32(0.5))
    constrained = replace(result, multipliers=jl.Multipliers(np.ones(1), None, None, None))
    with pytest.raises(ValueError, match="`eq` or `leq`"):
        covariance(valley, constrained, 0.5)
