"""Fits that could end, stall or crawl with progress in plain reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from benchmarks.sets import bounded

pytestmark = [pytest.mark.rounding, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("sigmoid", "lm"),
        pytest.param("sigmoid", "dogleg", marks=pytest.mark.slow),
        pytest.param("peak, height only", "lm", marks=pytest.mark.slow),
        pytest.param("peak, above 0", "lm", marks=pytest.mark.slow),
    ],
)
def test_bounded_fits_are_worse_than_scipy_no_more_often_than_better(name, method):
    family = bounded.FAMILIES[name]
    fit = bounded.fitter(family, method=method)
    for start in ("good", "poor"):
        ys, starts = bounded.simulate(family, 100, start, seed=1)
        fits = fit(ys, starts)
        reference = bounded.costs(family, ys, bounded.scipy_fits(family, ys, starts))
        ratio = bounded.costs(family, ys, fits.x) / reference
        assert np.mean(fits.success) >= 0.95
        assert np.sum(ratio > 1.01) <= np.sum(ratio < 0.99)


@pytest.mark.slow
def test_an_amplitude_leaves_its_bound_only_if_the_data_have_a_peak():
    t = np.linspace(-5, 5, 41)

    def peak(t, height, centre, base):
        return height * jnp.exp(-((t - centre) ** 2)) + base

    def fit(y, start):
        return jl.curve_fit(peak, t, y, start, lower=[0, -5, 0], upper=[None, 5, None])

    ys = np.array([-1 - np.exp(-(t**2)), 0.5 + np.exp(-((t - 3) ** 2))])
    fits = jax.vmap(fit)(ys, np.array([[1, 0.5, 1], [0, -3, 1]]))
    assert fits.success.all()
    assert fits.x[0, 0] == fits.x[0, 2] == 0  # no peak can help data below 0
    assert_allclose(fits.x[1], [1, 3, 0.5], rtol=1e-4)


@pytest.mark.slow
def test_probes_that_the_budget_cuts_short_leave_the_status_as_it_was():
    t = np.linspace(0, 10, 30)

    def fit(maxiter):
        model = lambda t, size, rate, base: base + size * jnp.exp(-rate * t)  # noqa: E731
        return jl.curve_fit(model, t, 1 + 0.1 * t, [0, 1, 1], lower=0, upper=9, maxiter=maxiter)

    assert fit(3).success
    assert_allclose(fit(3).x, [0, 1, 1.5], rtol=1e-4)


@pytest.mark.parametrize("method", ["lm", pytest.param("dogleg", marks=pytest.mark.slow)])
def test_a_vanished_term_does_not_hold_back_the_offset(method, dtype):
    t = np.arange(30.0, 70)
    y = 5 + 0.02 * t**2

    def fit(start):
        model = lambda t, size, rate, base: base + size * jnp.exp(-rate * t)  # noqa: E731
        return jl.curve_fit(model, t, y, start, method=method)

    starts = np.array([[1, rate, base] for rate in np.linspace(0.3, 2.7, 13) for base in (0, 1)])
    fits = jax.vmap(fit)(starts)
    assert np.all(fits.cost <= 1.001 * len(t) * np.var(y) / 2)
    on_plateau = fits.cost > 0.5 * len(t) * np.var(y) / 2
    assert np.isinf(fits.stderr[fits.success & on_plateau, :2]).all()


BINS = (np.arange(40) + 0.5) * 0.3
RESPONSE = np.exp(-0.5 * ((BINS - 1) / 0.2) ** 2) / 1.67


def direct(xp, t, size, tau, background):
    return xp.convolve(size * xp.exp(-t / tau), RESPONSE)[: len(t)] + background


def by_fft(xp, t, size, tau, background):
    spectrum = xp.fft.rfft(size * xp.exp(-t / tau), 128) * xp.fft.rfft(RESPONSE, 128)
    return xp.fft.irfft(spectrum, 128)[: len(t)] + background


@pytest.mark.slow
@pytest.mark.parametrize("model", [direct, by_fft])
def test_poisson_fits_of_faint_and_empty_pixels(model):
    rng = np.random.default_rng(0)
    sizes, backgrounds = np.repeat([0, 0.5, 3, 40], 250), np.tile([0, 0.02], 500)
    truths = zip(sizes, rng.uniform(0.5, 3, 1000), backgrounds, strict=True)
    counts = rng.poisson([direct(np, BINS, *truth) for truth in truths]).astype(np.float32)
    box = [(0, None), (0.05, 20), (0, None)]
    lower, upper = map(list, zip(*box, strict=True))

    def fit(y):
        start = [y.max() + 1, 2.0, 0.1]
        options = {"loss": "poisson", "lower": lower, "upper": upper}
        return jl.curve_fit(lambda t, *p: model(jnp, t, *p), BINS, y, start, **options)

    def deviance(p, y):
        return scipy.special.kl_div(y, direct(np, BINS, *p)).sum()

    fits = jax.device_get(jax.jit(jax.vmap(fit))(counts))
    assert fits.success.all(), fits.message
    assert fits.nfev.max() < 200
    assert np.all(fits.cost[counts.sum(axis=1) == 0] < 1e-6)
    for x, y in zip(np.float64(fits.x[1::20]), counts[1::20], strict=True):
        polished = scipy.optimize.minimize(deviance, x, (y,), "Nelder-Mead", bounds=box)
        assert deviance(x, y) < polished.fun + 1e-3
