"""Profile and bootstrap intervals, against lmfit, SciPy and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import jaxopt_lite as jl
from jaxopt_lite.fitting.uncertainty.quantiles import odds_of, student_quantile
from tests.compilations import count_compilations
from tests.fitting.models import P0, TRUTH, T, decay, noisy, numpy_decay

profile, bootstrap = jl.uncertainty.profile, jl.uncertainty.bootstrap
NAMES = "height", "rate", "offset"
X = np.linspace(0.1, 1, 10)
Z = stats.norm.ppf(0.975)
in_float32 = jax.enable_x64(False)


def line(x, slope, offset):
    return slope * x + offset


def saturation(x, top, half):
    return top * x / (half + x)


def least(cost, start):
    return optimize.minimize(cost, start, method="Nelder-Mead", tol=1e-11).fun


def rises(cost, found):
    """Return the least cost, and twice the rise of the refitted one at each limit, by SciPy."""
    best = np.asarray(found.fit.x, float)
    lowest = least(cost, best)
    return lowest, np.array(
        [
            2 * (least(lambda z: cost(np.insert(z, k, v)), np.delete(best, k)) - lowest)  # noqa: B023
            for k in range(best.size)
            for v in (float(found.low[k]), float(found.high[k]))
        ]
    )


def linear_limits(design, y, covariance=None):
    """Return the exact limits of generalised least squares, with the noise estimated."""
    factor = np.linalg.cholesky(np.eye(len(y)) if covariance is None else covariance)
    a, b = np.linalg.solve(factor, design), np.linalg.solve(factor, y)
    x, (squares,), *_ = np.linalg.lstsq(a, b)
    dof = len(y) - len(x)
    width = stats.t.ppf(0.975, dof) * np.sqrt(squares / dof * np.diag(np.linalg.inv(a.T @ a)))
    return np.array([x - width, x + width])


def batch_of(model):
    return jax.jit(jax.vmap(lambda x, y, p0: profile(model, x, y, p0), (None, 0, None)))


@pytest.mark.rounding
def test_the_quantile_is_students_for_any_degrees_of_freedom(dtype):
    dof = np.array([1, 2, 3, 7, 30, 1e3, 1e8, np.inf], dtype)
    quantile = jax.jit(jax.vmap(student_quantile, (None, 0)))
    for level in (0.01, 0.5, 0.6827, 0.95, 0.999, 1 - 1e-7):
        expected = stats.t.isf((1 - level) / 2, dof.astype(float))
        tolerance = 5e-6 if dtype == "float32" else 1e-11
        assert_allclose(quantile(odds_of(level, dtype), dof), expected, tolerance)


@pytest.mark.rounding
def test_limits_and_statistics_agree_with_lmfit():
    y = noisy(noise=0.2)
    reference = lmfit.Model(numpy_decay).fit(y, t=T, **dict(zip(NAMES, P0, strict=True)))
    for level in (0.6827, 0.95):
        with jl.backend("native"):
            found = profile(decay, T, y, P0, level=level)
        limits = reference.conf_interval(sigmas=[level])
        for k, name in enumerate(NAMES):
            (_, low), _, (_, high) = limits[name]
            assert_allclose([found.low[k], found.high[k]], [low, high], atol=1e-3 * (high - low))
    fit = found.fit
    ours = fit.dof, fit.reduced_chi2, fit.aic, fit.bic, fit.r_squared, fit.correlation[1, 2]
    theirs = [getattr(reference, name) for name in ("nfree", "redchi", "aic", "bic", "rsquared")]
    assert_allclose(ours, [*theirs, reference.params["rate"].correl["offset"]], 1e-4)
    assert "95% interval" in repr(found)
    assert_array_equal(pickle.loads(pickle.dumps(found)).low, found.low)


@pytest.mark.rounding
def test_a_second_call_compiles_nothing_and_units_do_not_matter():
    with jl.backend("native"):
        plain = profile(decay, T, noisy(), P0)
        for time, size in ((1e-9, 1e-24), (1e9, 1e24)):
            units = np.array([size, 1 / time, size])
            with count_compilations() as compiled:
                found = profile(lambda *a: decay(*a), T * time, noisy() * size, list(P0 * units))
            assert not compiled
            limits = np.array([found.low, found.high]) / units
            assert_allclose(limits, [plain.low, plain.high], 1e-4)
            assert_allclose(found.fit.correlation, plain.fit.correlation, 1e-3)
        exact = profile(decay, T, numpy_decay(T, *TRUTH), P0)
    assert_allclose([exact.low, exact.high], [TRUTH, TRUTH], 1e-5)


@in_float32
def test_intervals_cover_and_a_bad_lane_is_nan():
    ys = np.stack([noisy(seed, 0.2) for seed in range(2001)])
    ys[-1, 3] = np.nan
    found = jax.device_get(batch_of(decay)(T, ys, np.array(P0)))
    assert found.message == "2,000 FOUND, 1 FIT_FAILED"
    assert np.isnan([found[-1].low, found[-1].high]).all()
    coverage = np.mean((found.low[:-1] < TRUTH) & (found.high[:-1] > TRUTH), axis=0)
    assert np.all((coverage > 0.935) & (coverage < 0.965))


@in_float32
def test_a_limit_is_infinite_just_where_the_plateau_is_below_the_threshold():
    ys = saturation(X, 2, 2) + 0.04 * np.random.default_rng(0).standard_normal((200, X.size))
    found = jax.device_get(batch_of(saturation)(X, ys, np.array([2.0, 2.0])))
    assert found.success.all()
    # As `half` grows the model tends to a line through the origin.
    plateau = np.sum(ys**2, axis=1) - (ys @ X) ** 2 / (X @ X)
    height = (plateau / (2 * found.fit.cost) - 1) * 8 / stats.f.ppf(0.95, 1, 8)
    clear = np.abs(height - 1) > 0.01
    assert 30 < np.sum(height < 1) < 170
    assert_array_equal(np.isinf(found.high[clear, 1]), height[clear] < 1)
    # The cost is low again past the pole at a negative `half`, and the search must stop before it.
    shapes = X / (found.low[:, 1:] + X)
    squares = np.sum(ys**2, axis=1) - np.sum(ys * shapes, axis=1) ** 2 / np.sum(shapes**2, axis=1)
    assert_allclose((squares / (2 * found.fit.cost) - 1) * 8, stats.f.ppf(0.95, 1, 8), 2e-3)


def test_bounds_fixed_parameters_and_omitted_points_in_a_dict():
    def model(x, coefficients, a, b, extra):
        return coefficients[0] * x + coefficients[1] + (a + b) * x**2 + extra

    y = np.where(np.arange(30) % 7 == 3, np.nan, noisy())
    kept = ~np.isnan(y)
    p0 = {"coefficients": [0.0, 1.0], "a": 0.1, "b": 0.1, "extra": 0.25}
    found = profile(model, T, y, p0, fixed=["extra"], lower={"a": -7}, nan_policy="omit")
    assert found.low["extra"] == found.high["extra"] == 0.25
    assert [found.low["a"], found.high["a"], found.low["b"]] == [-7, np.inf, -np.inf]
    exact = linear_limits(np.c_[T, T**0, T**2][kept], y[kept] - 0.25)[:, :2]
    # `a` and `b` count as two parameters.
    widening = np.sqrt(23 / 22) * stats.t.ppf(0.975, 22) / stats.t.ppf(0.975, 23)
    expected = exact.mean(axis=0) + widening * (exact - exact.mean(axis=0))
    assert_allclose([found.low["coefficients"], found.high["coefficients"]], expected, 1e-6)


def test_known_noise_takes_the_likelihood_ratio_even_on_a_bound():
    y, sigma = np.array([-1.0, -0.4, 0.2, -0.8]), 0.5
    found = profile(lambda x, a: a, X[:4], y, [1.0], sigma=sigma, absolute_sigma=True, lower=0)
    assert found.low[0] == 0
    assert_allclose(found.high, y.mean() + np.hypot(y.mean(), Z * sigma / 2), 1e-6)


def test_a_lower_minimum_and_a_failed_refit_are_reported():
    def hill(x, a):
        return (1 + a**2) / (1 + a**4) + x * jnp.tanh(a)

    options = {"sigma": 1.0, "absolute_sigma": True}
    local = profile(hill, np.array([-0.1, 0.1]), [0, 0], [0], **options)
    assert local.fit.success
    assert local.message.startswith("LOWER_MINIMUM")
    assert np.isnan([local.low, local.high]).all()
    # The model ends at 0, below the threshold.
    found = profile(lambda x, a: jnp.sqrt(a), X[:1], [1.0], [2.0], **options)
    assert found.message.startswith("REFIT_FAILED")
    assert_allclose([found.low, found.high], [[np.nan], [(1 + Z) ** 2]], 1e-6)


@pytest.mark.slow
@in_float32
def test_counts_take_the_likelihood_ratio():
    y = np.random.default_rng(0).poisson(numpy_decay(T, 20, 2, 1))
    found = profile(decay, T, y, [10, 1, 1], loss="poisson", lower=0)

    def cost(p):
        return np.sum(special.kl_div(y, numpy_decay(T, *p)))

    assert_allclose(rises(cost, found)[1], Z**2, 1e-3)


@pytest.mark.slow
@in_float32
def test_a_robust_loss_is_profiled_on_the_xla_back_end_too():
    y = line(T, 2, 1) + 0.05 * np.sin(9 * T) + (np.arange(30) % 10 == 4)
    with jl.backend("xla"):
        found = profile(line, T, y, [1.0, 0.0], loss="huber", f_scale=0.1)
    lowest, rise = rises(lambda p: np.sum(special.huber(0.1, line(T, *p) - y)), found)
    assert_allclose(rise / (2 * lowest / 28), stats.f.ppf(0.95, 1, 28), 1e-3)


@pytest.mark.slow
def test_complex_data_with_correlated_errors():
    rng, covariance = np.random.default_rng(1), 0.6 ** np.abs(np.subtract.outer(*[range(30)] * 2))
    noise = np.linalg.cholesky(covariance) @ rng.standard_normal((30, 2)) @ [1, 1j]
    arguments = lambda x, a, b: a * jnp.exp(1j * x) + b, T, 2 * np.exp(1j * T) + noise, [1.0, 0.0]
    design = np.c_[np.r_[np.cos(T), np.sin(T)], np.r_[T**0, 0 * T]]
    y = np.r_[arguments[2].real, arguments[2].imag]
    exact = linear_limits(design, y, np.kron(np.eye(2), covariance))
    found = profile(*arguments, sigma=covariance)
    assert_allclose([found.low, found.high], exact, 1e-6)
    drawn = bootstrap(*arguments, sigma=covariance, key=jax.random.key(0), samples=2000)
    assert_allclose(np.std(drawn.replicates, axis=0), drawn.fit.stderr, 0.06)


@pytest.mark.slow
def test_errors_in_x():
    rng = np.random.default_rng(2)
    x, y = T + 0.4 * rng.standard_normal(30), 2 * T + 0.2 * rng.standard_normal(30)
    options = {"sigma": 0.2, "sigma_x": 0.4, "absolute_sigma": True}
    found = profile(line, x, y, [1.0, 0.0], **options)

    def cost(p):
        return np.sum((line(x, *p) - y) ** 2) / (0.2**2 + (0.4 * p[0]) ** 2) / 2

    assert_allclose(rises(cost, found)[1], Z**2, 1e-5)
    drawn = bootstrap(line, x, y, [1.0, 0.0], key=jax.random.key(0), **options)
    assert_allclose(np.std(drawn.replicates, axis=0), drawn.fit.stderr, 0.1)
    assert np.all(np.abs(np.median(drawn.replicates, axis=0) - drawn.fit.x) < drawn.fit.stderr / 6)


@pytest.mark.slow
def test_an_equality_ties_the_limits_and_an_inequality_ends_them():
    y = noisy()
    (low,), (high,) = linear_limits((T - 1)[:, None], y - 1.5)
    edge = 0.2 * low + 0.8 * high
    found = profile(line, T, y, [0.0, 0.0], eq=lambda a, b: a + b - 1.5, leq=lambda a, b: a - edge)
    assert_allclose([found.low, found.high], [[low, 1.5 - edge], [edge, 1.5 - low]], 1e-5)


@pytest.mark.slow
def test_limits_have_two_derivatives_and_a_bad_lane_leaves_them_finite():
    ys = np.stack([noisy(noise=0.2), np.full(30, np.nan)])

    def total(shift):
        def limits(y):
            options = {"upper": [9, 9, 0.5 + shift], "level": 0.9 + shift, "tol": 1e-12}
            found = profile(decay, T * (1 + shift), y + shift * np.cos(3 * T), P0, **options)
            return jnp.where(found.success, jnp.sum(found.low + 2 * found.high), 0)

        return jnp.sum(jax.vmap(limits)(ys))

    both, h = jax.jit(jax.value_and_grad(total)), 1e-5
    (below, _), (_, slope), (above, _) = map(both, (-h, 0.0, h))
    assert_allclose(slope, (above - below) / (2 * h), 1e-4)

    def upper(scale):
        return profile(lambda x, a: jnp.exp(a), X, scale * (1 + X), [0.0]).high[0]

    assert_allclose(jax.jit(jax.hessian(upper))(2.0), -1 / 4, 1e-5)  # it is log(scale) + constant


def test_resampled_residuals_have_the_spread_of_the_kept_points():
    y = np.where(np.arange(30) % 3 == 0, line(T, 2, 1) + (1 + T) * np.sin(9 * T), np.nan)
    options = {"sigma": 1 + T, "nan_policy": "omit", "samples": 40_000}
    found = bootstrap(line, T, y, [1.0, 0.0], key=jax.random.key(0), **options)
    assert found.replicates.shape == (40_000, 2)
    assert found.failures == 0
    # Without the inflation the spread would be 11% less.
    assert_allclose(np.std(found.replicates, axis=0), found.fit.stderr, 0.015)
    assert_allclose([found.low, found.high], np.quantile(found.replicates, [0.025, 0.975], axis=0))
    with count_compilations() as compiled:
        other = bootstrap(line, T, y, [1.0, 0.0], key=jax.random.key(1), level=0.5, **options)
    assert not compiled
    assert np.all(other.low > found.low)


@pytest.mark.slow
@in_float32
def test_counts_are_drawn_anew_in_a_batch_with_a_bad_lane():
    def one(y, key):
        p0 = {"mean": 1.0, "held": 0.0, "idle": 1.0}
        model = lambda x, mean, held, idle: mean + held  # noqa: E731
        return bootstrap(model, X, y, p0, key=key, loss="poisson", fixed=["held"], samples=3000)

    ys, keys = np.array([[4.0] * 10, [-1.0] * 10]), jax.random.split(jax.random.key(0))
    found = jax.jit(jax.vmap(one))(ys, keys)
    low, high = found[0].low, found[0].high
    expected = stats.poisson.ppf([0.025, 0.975], 40) / 10
    assert_allclose([low["mean"], high["mean"]], expected, atol=0.11)
    assert [low["held"], high["held"], low["idle"], high["idle"]] == [0, 0, -np.inf, np.inf]
    assert np.isnan(jax.tree.leaves((found[1].low, found[1].replicates["mean"][0]))).all()
    with pytest.raises(TypeError, match="no derivative"):
        jax.make_jaxpr(jax.grad(lambda y: one(y, keys[0]).low["mean"]))(ys[0])


@pytest.mark.slow
def test_failed_replicates_are_left_out_of_the_limits_and_their_derivative():
    def run(shift):
        options = {"sigma": 1.0, "absolute_sigma": True, "key": jax.random.key(0), "maxiter": 30}
        found = bootstrap(lambda x, a: jnp.sqrt(a), X[:1], jnp.ones(1) + shift, [2.0], **options)
        return found.high[0], found

    slope, found = jax.jit(jax.grad(run, has_aux=True))(0.0)
    assert_allclose(found.failures / 1000, stats.norm.cdf(-1), atol=0.04)
    assert_allclose(found.high, np.nanquantile(found.replicates, 0.975))
    assert_allclose(slope, 2 * np.sqrt(found.high[0]), 1e-3)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"level": 95}, ValueError, "`level`"),
        ({"level": 0}, ValueError, "`level`"),
        ({"level": np.nan}, ValueError, "`level`"),
        ({"level": [0.5, 0.9]}, ValueError, "`level`"),
        ({"sigma": np.ones(3)}, ValueError, "`sigma`"),
        ({"bounds": (0, 1)}, TypeError, "no `bounds`.*lower"),
    ],
)
def test_a_wrong_argument_is_named(options, error, words):
    with pytest.raises(error, match=words):
        profile(decay, T, noisy(), P0, **options)
    with pytest.raises(error, match=words):
        bootstrap(decay, T, noisy(), P0, key=jax.random.key(0), **options)


def test_the_bootstrap_names_a_wrong_key_or_count():
    for key in (0, jax.random.split(jax.random.key(0))):
        with pytest.raises(TypeError, match="`key`"):
            bootstrap(decay, T, noisy(), P0, key=key)
    with pytest.raises(ValueError, match="`samples`"):
        bootstrap(decay, T, noisy(), P0, key=jax.random.PRNGKey(0), samples=0)
