"""Fits with errors in `xdata` agree with ODRPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from tests.fitting.models import T, decay, noisy, numpy_decay

odrpack = pytest.importorskip("odrpack")
slow = pytest.mark.slow

RNG = np.random.default_rng(0)
SIGMA_X, SIGMA = RNG.uniform(0.03, 0.1, (2, T.size))
X, Y, P0 = T + RNG.normal(0, SIGMA_X), noisy(), [1.0, 1.0, 0.1]


def reference(model, x, y, p0, sigma_x, sigma, **options):
    tight = {"sstol": 1e-15, "partol": 1e-15, "diff_scheme": "central", "maxit": 200}
    weights = {"weight_x": sigma_x**-2.0, "weight_y": sigma**-2.0}
    return odrpack.odr_fit(
        lambda x, p: model(x, *p), x, y, np.array(p0), **weights, **tight, **options
    )


def assert_agrees(fit, found, rtol=1e-5):
    assert fit.success
    np.testing.assert_allclose(fit.x, found.beta, rtol=rtol)
    np.testing.assert_allclose(fit.stderr, found.sd_beta, rtol=10 * rtol)
    np.testing.assert_allclose(2 * fit.cost, found.sum_square, rtol=rtol)


@pytest.mark.rounding
def test_agrees_with_odrpack_whichever_error_dominates(dtype):
    for sigma_x, sigma in ((SIGMA_X, SIGMA), (SIGMA_X / 1e4, SIGMA), (SIGMA_X * 3, SIGMA / 2)):
        fit = jl.curve_fit(decay, X, Y, P0, sigma=sigma, sigma_x=sigma_x)
        found = reference(numpy_decay, X, Y, P0, sigma_x, sigma)
        assert_agrees(fit, found, 1e-5 if dtype == "float64" else 1e-4)
        np.testing.assert_allclose(fit.delta, found.delta, atol=1e-4)


@slow
def test_pearsons_line_has_yorks_solution():
    """York, Can. J. Phys. 44, 1966. Its points' weights span three orders of magnitude."""
    x = np.array([0.0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
    y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
    sigma_x = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
    sigma = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5
    options = {"sigma": sigma, "sigma_x": sigma_x, "absolute_sigma": True}
    fit = jl.curve_fit(lambda x, a, b: a + b * x, x, y, [0, 0], **options)
    np.testing.assert_allclose(fit.x, [5.47991, -0.480533], rtol=1e-5)
    np.testing.assert_allclose(fit.stderr, [0.29497, 0.057985], rtol=1e-4)


@slow
def test_points_near_a_crest_find_the_nearer_side():
    t = np.linspace(0, 6, 40)
    xs, ys = t + RNG.normal(0, 0.15, (100, 40)), np.sin(2 * t) + RNG.normal(0, 0.05, (100, 40))

    def fit(x, y):
        wave = lambda t, a, w: a * jnp.sin(w * t)  # noqa: E731
        return jl.curve_fit(wave, x, y, [0.8, 1.95], sigma=0.05, sigma_x=0.15)

    fits = jax.vmap(fit)(xs, ys)
    assert fits.success.all()
    u = np.linspace(-6, 6, 12001)[:, None]
    for k in range(10):
        (a, w), x, y = np.asarray(fits.x[k]), xs[k], ys[k]
        least = np.min(((a * np.sin(w * (x + 0.15 * u)) - y) / 0.05) ** 2 + u**2, axis=0)
        np.testing.assert_allclose(fits.fun[k] ** 2, least, atol=1e-4)


@slow
def test_several_predictors_may_be_rows_columns_or_a_dict():
    def surface(x, a, b):
        return a * x[0] ** 2 + b * x[0] * x[1]

    x, sigma_x = RNG.uniform(1, 2, (2, 25)), np.array([0.02, 0.05])
    y = surface(x + RNG.normal(0, sigma_x[:, None], x.shape), 1.5, -0.7) + RNG.normal(0, 0.03, 25)
    found = reference(surface, x, y, [1.0, 1.0], sigma_x, np.full(25, 0.03))

    def by_columns(x, a, b):
        return surface(x.T, a, b)

    def by_name(x, a, b):
        return x["gain"] * surface((x["u"], x["v"]), a, b)

    named = {"u": x[0], "v": x[1], "gain": np.ones(25)}
    for model, xdata, given in (
        (surface, x, sigma_x),
        (by_columns, x.T, np.tile(sigma_x, (25, 1))),
        (by_name, named, {"u": 0.02, "v": 0.05}),
    ):
        fit = jl.curve_fit(model, xdata, y, [1, 1], sigma=0.03, sigma_x=given)
        assert_agrees(fit, found)
    np.testing.assert_allclose(fit.delta["v"], found.delta[1], atol=1e-6)


@slow
def test_goes_with_missing_and_exact_points_and_bounds():
    def root(x, a, b):
        return a * x**0.5 + b

    x, sigma_x = np.abs(X), SIGMA_X.copy()
    y = root(T, 2, 0.3) + RNG.normal(0, SIGMA)
    x[0], sigma_x[0], x[5], y[9], sigma_x[9] = 0, 0, np.nan, np.nan, np.nan
    options = {"sigma": SIGMA, "sigma_x": sigma_x, "upper": [np.inf, 0.2], "nan_policy": "omit"}
    fit = jl.curve_fit(root, x, y, [1, 0], **options)
    kept = np.isfinite(x + y) & (x > 0)  # at the exact 0, only `b` matters
    found = reference(
        lambda x, a: root(x, a, 0.2), x[kept], y[kept], [1.0], sigma_x[kept], SIGMA[kept]
    )
    assert fit.success
    np.testing.assert_allclose(fit.x, [found.beta[0], 0.2], rtol=1e-6)
    assert not fit.delta[~kept].any()


@slow
def test_derivatives_in_the_data_match_differences():
    steps = RNG.normal(0, 1, (3, T.size))

    def moved(s):
        return X + s * steps[0], Y + s * steps[1], SIGMA_X + s * steps[2]

    def rate(s):
        x, y, sigma_x = moved(s)
        return jl.curve_fit(decay, x, y, P0, sigma=SIGMA, sigma_x=sigma_x, tol=1e-10).x[1]

    ends = [reference(numpy_decay, *moved(s)[:2], P0, moved(s)[2], SIGMA) for s in (1e-3, -1e-3)]
    slope = jax.jit(jax.grad(rate))
    np.testing.assert_allclose(slope(0.0), (ends[0].beta[1] - ends[1].beta[1]) / 2e-3, rtol=2e-3)
    second = jax.jvp(slope, (0.0,), (1.0,))[1]
    np.testing.assert_allclose(second, (slope(1e-5) - slope(-1e-5)) / 2e-5, rtol=1e-4)


@slow
def test_an_infinite_slope_is_named_unless_its_x_is_exact():
    y = 2 * T**0.5 + RNG.normal(0, 0.02, T.size)

    def fit(shift, sigma_x=0.02 * T):
        return jl.curve_fit(
            lambda x, a, b: a * x**b, T, y + shift, [1, 0.6], sigma=0.02, sigma_x=sigma_x
        )

    assert "point 0 (`xdata` = 0): set `sigma_x` to 0" in fit(0.0, 0.02 + 0 * T).message
    slope = jax.grad(lambda shift: fit(shift).x[1])(0.0)
    np.testing.assert_allclose(slope, (fit(1e-3).x[1] - fit(-1e-3).x[1]) / 2e-3, rtol=1e-3)


@slow
def test_a_point_below_a_corner_has_its_distance_from_the_corner():
    x = np.r_[0.05, np.linspace(1, 2, 10), np.linspace(-2, -1, 10)]
    y = np.r_[-0.5, np.abs(x[1:])]
    fit = jl.curve_fit(lambda x, a, b: a * abs(x) + b, x, y, [1, 0], sigma=0.1, sigma_x=0.1)
    assert fit.success
    np.testing.assert_allclose(abs(fit.fun[0]), np.hypot(0.05, fit.x[1] + 0.5) / 0.1, rtol=1e-6)


@slow
def test_a_model_that_couples_its_points_is_refused():
    def elapsed(t, *p):
        return decay(t - t[0], *p)

    with pytest.raises(ValueError, match="`sigma_x` needs a `model` whose value at each point"):
        jl.curve_fit(elapsed, X, Y, P0, sigma_x=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma_x": np.ones(3)}, r"`sigma_x` has shape \(3,\)"),
        ({"sigma_x": -SIGMA_X}, "`sigma_x` must be finite, and zero or more"),
        ({"sigma_x": 0.1, "sigma": np.eye(T.size)}, "`sigma_x` needs real `ydata`"),
        ({"sigma_x": 0.1, "loss": "poisson"}, "`sigma_x` needs real `ydata`"),
    ],
)
def test_errors_name_sigma_x(options, message):
    with pytest.raises(ValueError, match=message):
        jl.curve_fit(decay, X, Y, P0, **options)


@slow
@pytest.mark.rounding
def test_a_slope_that_overflows_is_no_exact_fit():
    fit = jl.curve_fit(lambda x, a: a * (x - 2), X, Y, [1e25], sigma_x=1.0)
    assert not fit.success
    assert jl.curve_fit(lambda x, a: a * (x - 2), X, Y, [1.0], sigma_x=1.0).success
