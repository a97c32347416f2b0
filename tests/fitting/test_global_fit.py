"""Global fits agree with SciPy on the stacked problem, and compose as other solves do."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy.optimize import least_squares
from scipy.stats import t as student

import jaxopt_lite as jl
from benchmarks.sets import photosystem
from tests.compilations import count_compilations
from tests.data import needs
from tests.fitting.models import decay, numpy_decay, peak

slow = pytest.mark.slow

COUNT, T = 6, np.linspace(0.0, 4.0, 15)
RNG = np.random.default_rng(0)
HEIGHTS, OFFSETS = RNG.uniform(1, 3, COUNT), np.linspace(-0.5, 1.0, COUNT)
Y = numpy_decay(T, HEIGHTS[:, None], 1.3, OFFSETS[:, None]) + RNG.normal(0, 0.05, (COUNT, T.size))
SHARED, LOCAL = {"rate": 0.7}, {"height": 1.0, "offset": 0.1}


def fit(y=Y, **options):
    return jl.global_fit(decay, T, y, SHARED, LOCAL, **options)


def flat(named):
    return np.concatenate([np.ravel(named[name]) for name in ("rate", "height", "offset")])


def stacked(y=Y, t=T, sigma=1.0, **options):
    """Return SciPy's parameters in the order of `flat`, their covariance, and its result."""
    kept = ~np.isnan(y + t)

    def residuals(p):
        height, offset = p[1:].reshape(2, -1, 1)
        return ((numpy_decay(t, height, p[0], offset) - y) / sigma)[kept]

    start = np.r_[0.7, np.ones(len(y)), np.full(len(y), 0.1)]
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "cs"}
    found = least_squares(residuals, start, **tight, **options)
    variance = 2 * found.cost / (kept.sum() - start.size)
    return found.x, variance * np.linalg.inv(found.jac.T @ found.jac), found


def assert_agrees(result, x, cov, found, rtol=1e-5):
    assert result.success
    np.testing.assert_allclose(flat(result.x), x, rtol=rtol, atol=rtol)
    np.testing.assert_allclose(flat(result.stderr), np.sqrt(np.diag(cov)), rtol=rtol)
    np.testing.assert_allclose(result.cov, cov[:1, :1], rtol=rtol)
    np.testing.assert_allclose(result.cost, found.cost, rtol=rtol)


def test_agrees_with_the_stacked_fit_and_compiles_once():
    result, (x, cov, found) = fit(), stacked()
    assert_agrees(result, x, cov, found)
    assert result.dof == Y.size - x.size
    np.testing.assert_allclose(result.fun.ravel(), found.fun, atol=1e-6)
    np.testing.assert_allclose(result.r_squared, 1 - 2 * found.cost / (Y.var() * Y.size))
    np.testing.assert_allclose(result.aic, Y.size * np.log(2 * found.cost / Y.size) + 2 * x.size)
    own = [1 + 2, 1 + COUNT + 2, 0]  # the height, the offset and the rate of curve 2
    np.testing.assert_allclose(result.curves[2].cov, cov[np.ix_(own, own)], rtol=1e-5)
    assert list(result.to_frame()["x.height"]) == list(result.x["height"])
    with count_compilations() as compiled:
        assert fit(2 * Y).success
    assert not compiled


@pytest.mark.rounding
@pytest.mark.slow
def test_float32_fits_in_any_units():
    x, cov, _ = stacked()
    for time, signal in ((1.0, 1.0), (1e-9, 1e12), (1e6, 1e-15)):
        starts = {"rate": 0.7 / time}, {"height": signal, "offset": 0.0}
        result = jl.global_fit(decay, T * time, Y * signal, *starts)
        units = np.r_[1 / time, np.full(2 * COUNT, signal)]
        assert result.success
        assert result.x["rate"].dtype == np.float32
        np.testing.assert_allclose(flat(result.x) / units, x, atol=2e-4)
        np.testing.assert_allclose(flat(result.stderr) / units, np.sqrt(np.diag(cov)), rtol=1e-3)


def test_a_curve_without_points_leaves_the_others_and_their_derivatives_alone():
    y, t = Y.copy(), T * RNG.uniform(0.8, 1.2, (COUNT, 1))
    y[0], t[0], y[3, ::4], t[4, 2] = np.nan, np.nan, np.nan, np.nan
    heights = np.r_[np.nan, np.ones(COUNT - 1)]  # as a guess from its data would be

    def solve(y):
        local = LOCAL | {"height": heights}
        result = jl.global_fit(decay, t, y, SHARED, local, xdata_axis=0, nan_policy="omit")
        return result.x["rate"], result

    slopes, result = jax.grad(solve, has_aux=True)(y)
    x, cov, found = stacked(y[1:], t[1:])
    others = np.r_[0, 2 : COUNT + 1, COUNT + 2 : 2 * COUNT + 1]
    assert result.success
    np.testing.assert_allclose(flat(result.x)[others], x, rtol=1e-5)
    np.testing.assert_allclose(flat(result.stderr)[others], np.sqrt(np.diag(cov)), rtol=1e-5)
    assert result.dof == found.fun.size - x.size
    assert result.stderr["height"][0] == result.stderr["offset"][0] == np.inf
    assert list(result.curves.success) == [False] + [True] * (COUNT - 1)

    step = RNG.normal(0, 1e-4, Y.shape)
    change = (stacked((y + step)[1:], t[1:])[0] - stacked((y - step)[1:], t[1:])[0])[0] / 2
    np.testing.assert_allclose(np.sum(slopes * step), change, rtol=1e-4)


@slow
def test_bounds_weights_and_a_robust_loss_agree_with_scipy():
    y, sigma = Y.copy(), RNG.uniform(0.5, 2, (COUNT, 1))
    y[2, 5] += 3
    options = {"loss": "soft_l1", "f_scale": 0.1}
    for most in (np.inf, 1.1):
        lower, upper = np.r_[0, np.zeros(2 * COUNT)], np.r_[most, np.full(2 * COUNT, np.inf)]
        result = fit(y, sigma=sigma, lower=0, upper={"rate": most}, **options)
        x, cov, found = stacked(y, sigma=sigma, bounds=(lower, upper), **options)
        assert_agrees(result, x, cov, found, rtol=1e-4)
        assert list(flat(result.at_bound)) == list(found.active_mask != 0)


@slow
def test_poisson_counts_are_most_likely():
    counts = RNG.poisson(numpy_decay(T, 20 * HEIGHTS[:, None], 1.3, 2.0))
    result = fit(counts, loss="poisson", lower=0)

    def likelihood(p):
        mean = decay(T[None, :], p[1 : 1 + COUNT, None], p[0], p[1 + COUNT :, None])
        return jnp.sum(mean - counts * jnp.log(mean))

    assert result.success
    assert np.abs(jax.grad(likelihood)(flat(result.x)) * flat(result.stderr)).max() < 1e-5


@slow
def test_fixed_carries_a_known_value_for_each_curve():
    def binding(t, k, concentration, plateau):
        return plateau["top"] * (1 - jnp.exp(-(k["on"] * concentration + k["off"]) * t))

    doses, start = np.geomspace(0.1, 3, COUNT), {"k": {"on": 1.0, "off": 1.0}}
    y = 2 * (1 - np.exp(-(1.5 * doses[:, None] + 0.4) * T))
    local = {"concentration": doses, "plateau": {"top": 1.0}}
    result = jl.global_fit(binding, T, y, start, local, fixed=["concentration"])
    assert result.success
    chex.assert_trees_all_close(result.x["k"], {"on": 1.5, "off": 0.4})
    np.testing.assert_array_equal(result.x["concentration"], doses)
    assert not result.stderr["concentration"].any()
    assert not result.curves[0].cov[0].any()

    start["plateau"] = local.pop("plateau")  # no curve then has anything to fit
    result = jl.global_fit(binding, T, y, start, local, fixed="concentration")
    assert result.success
    assert result.dof == y.size - 3
    chex.assert_trees_all_close(result.x["plateau"], {"top": 2.0})


@slow
def test_a_scale_that_the_curves_absorb_is_unidentified_until_one_of_them_is_fixed():
    def scaled(t, scale, height, rate, offset):
        return decay(t, scale * height, rate, offset)

    x, cov, _ = stacked()
    result = jl.global_fit(scaled, T, Y, SHARED | {"scale": 1.0}, LOCAL)
    assert result.success
    assert np.isinf([result.stderr["scale"], *result.stderr["height"]]).all()
    np.testing.assert_allclose(result.x["rate"], x[0], rtol=1e-6)
    assert np.isfinite([result.stderr["rate"], *result.stderr["offset"]]).all()

    slopes = np.r_[0, np.zeros(COUNT), np.ones(COUNT)]
    error = jl.uncertainty.propagate(lambda offset: offset.sum(), result)[1]
    variance = slopes @ cov @ slopes * (result.dof + 1) / result.dof
    np.testing.assert_allclose(error**2, variance, rtol=1e-5)

    first = {"height": np.arange(COUNT) == 0}
    result = jl.global_fit(scaled, T, Y, SHARED | {"scale": 1.0}, LOCAL, fixed=first)
    np.testing.assert_allclose(result.x["scale"], x[1], rtol=1e-6)
    np.testing.assert_allclose(result.stderr["scale"] ** 2, cov[1, 1], rtol=1e-5)


@slow
def test_a_curve_that_cannot_converge_is_named_and_is_no_success():
    y = peak(T[None, :], HEIGHTS[:, None], 2.0, 0.5, 0.0) + RNG.normal(0, 0.02, Y.shape)
    y = np.array(y)
    y[1] = 1 - 0.2 * (T - 2) ** 2  # the limit of ever wider and higher peaks
    local = {"height": 1.0, "width": 0.6, "offset": 0.0}
    result = jl.global_fit(peak, T, y, {"centre": 1.8}, local)
    assert not result.success
    assert list(np.flatnonzero(result.curve_status)) == [1]
    assert "curve 1" in result.message
    assert abs(result.x["centre"] - 2) < 3 * result.stderr["centre"] < 0.02


@slow
@pytest.mark.parametrize("diff", ["implicit", "unroll"])
def test_derivatives_of_all_parameters_match_differences(diff):
    step, weights = RNG.normal(0, 1, Y.shape), RNG.normal(0, 1, 1 + 2 * COUNT)
    lower = np.r_[np.full(1 + COUNT, -np.inf), np.zeros(COUNT)]

    def ours(s):
        x = fit(Y + s * step, lower={"offset": 0}, diff=diff, tol=1e-10, maxiter=30).x
        return weights @ jnp.concatenate([x["rate"][None], x["height"], x["offset"]])

    def scipy_slope(s):
        ends = (stacked(Y + (s + h) * step, bounds=(lower, np.inf))[0] for h in (1e-3, -1e-3))
        return weights @ (next(ends) - next(ends)) / 2e-3

    slope = jax.jit(jax.grad(ours))
    np.testing.assert_allclose(slope(0.0), scipy_slope(0), rtol=1e-4)
    if diff == "implicit":
        second = jax.jvp(slope, (0.0,), (1.0,))[1]
        np.testing.assert_allclose(second, (slope(1e-4) - slope(-1e-4)) / 2e-4, rtol=1e-4)


@slow
def test_constraints_hold_for_each_curve_and_shape_the_covariance():
    y = np.vstack([Y, T * np.nan])
    limits = {
        "eq": lambda height, offset, **_: offset - height / 10,
        "leq": lambda rate, **_: rate - 9,
    }
    result = fit(y, nan_policy="omit", **limits)

    def tied(p):
        return (numpy_decay(T, p[1:, None], p[0], p[1:, None] / 10) - Y).ravel()

    found = least_squares(tied, np.ones(1 + COUNT), jac="cs", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    errors = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)) * 2 * found.cost / result.dof)
    assert result.success
    assert result.dof == Y.size - found.x.size
    assert result.multipliers.leq.shape == ()
    np.testing.assert_allclose(np.r_[result.x["rate"], result.x["height"][:-1]], found.x, rtol=1e-6)
    np.testing.assert_allclose(result.stderr["rate"], errors[0], rtol=1e-5)
    np.testing.assert_allclose(result.stderr["offset"], [*errors[1:] / 10, np.inf], rtol=1e-5)


@slow
def test_errors_in_x_agree_with_one_fit_of_all_the_points():
    result, curve = fit(sigma=0.05, sigma_x=0.1), np.arange(COUNT).repeat(T.size)

    def whole(t, height, rate, offset):
        return decay(t, height[curve], rate, offset[curve])

    p0 = SHARED | {name: np.full(COUNT, value) for name, value in LOCAL.items()}
    one = jl.curve_fit(whole, np.tile(T, COUNT), Y.ravel(), p0, sigma=0.05, sigma_x=0.1)
    assert result.success
    chex.assert_trees_all_close((result.x, result.stderr), (one.x, one.stderr), rtol=1e-5)
    np.testing.assert_allclose(result.delta.ravel(), one.delta, atol=1e-6)


@slow
def test_the_curve_that_cannot_start_is_named():
    def root(t, rate, lag):
        return jnp.sqrt(rate * t + lag)

    result = jl.global_fit(root, T, Y, SHARED, {"lag": np.where(np.arange(COUNT) == 4, -0.1, 1)})
    assert result.message.startswith("NONFINITE: See curve 4. `model` is not finite")


@slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_batch_of_global_fits_survives_a_bad_one(backend):
    with jl.backend(backend):
        results = jax.jit(jax.vmap(fit))(np.stack([Y, Y * np.nan, Y[::-1]]))
    assert list(results.status) == [0, jl.Status.INVALID_INPUT, 0]
    assert_agrees(results[0], *stacked())
    assert results.curves.cov.shape == (3, COUNT, 3, 3)


@slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_curves_may_be_sharded(kind):
    mesh = jax.make_mesh((2,), ("curves",), axis_types=(kind,))
    y = jax.device_put(Y, NamedSharding(mesh, PartitionSpec("curves")))
    result = fit(y, nan_policy="omit")
    assert_agrees(result, *stacked())
    assert jl.uncertainty.band(decay, T, result)[0].shape == Y.shape
    assert result.fun.sharding.shard_shape(Y.shape) == (COUNT // 2, T.size)


@needs("photosystem")
@pytest.mark.rounding
@slow
def test_reproduces_the_photosystem_analysis(dtype):
    result = photosystem.fit()
    assert result.success
    assert result.dof == 45_026
    np.testing.assert_allclose(result.cost, 75_247_266.83, rtol=1e-6)
    for name, (value, error) in photosystem.ANSWER.items():
        np.testing.assert_array_less(np.abs(result.x[name] - np.array(value)) / error, 0.03)
        np.testing.assert_allclose(result.stderr[name], error, rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"local": LOCAL | SHARED}, r"\['rate'\] cannot be in both `shared` and `local`"),
        ({"local": {"height": 1.0}}, "`shared` and `local` have the keys.*offset"),
        ({"local": [1.0, 0.0]}, "`local` must be a dict"),
        ({"shared": {}}, "`shared` is empty"),
        ({"local": LOCAL | {"height": np.ones(3)}}, r"`local\['height'\]` has shape \(3,\)"),
        ({"ydata": Y[0]}, "`ydata` has shape.*a row of points for each curve"),
        ({"ydata": [Y[0], Y[1, :5]]}, "`ydata` differ in length.*NaN"),
        ({"ydata": Y.T}, "each curve of `ydata` has shape"),
        ({"ydata": np.where(Y > 2, np.nan, Y)}, r"`ydata` is NaN at index \[.*nan_policy"),
        ({"xdata": np.tile(T, (COUNT, 1))}, "`xdata_axis=0`"),
        ({"xdata_axis": 0}, "`xdata` has shape.*each of the 6 curves"),
        ({"xdata_axis": 1}, "`xdata_axis` must be None"),
        ({"sigma": np.ones(COUNT)}, r"`sigma` has shape.*sigma\[:, None\]"),
        ({"sigma": -np.ones((COUNT, 1))}, "`sigma` must be positive"),
        ({"lower": {"height": np.zeros(2)}}, "`lower` has shape"),
        ({"fixed": ["width"]}, "`fixed` must list"),
        ({"loss": "poisson"}, "`ydata` is negative"),
    ],
)
def test_errors_name_the_argument(change, message):
    arguments = {"model": decay, "xdata": T, "ydata": Y, "shared": SHARED, "local": LOCAL}
    with pytest.raises((TypeError, ValueError), match=message):
        jl.global_fit(**arguments | change)


@slow
def test_errors_propagate_within_and_across_the_curves():
    result, (x, cov, _) = fit(), stacked()

    def derived(rate, height, offset):
        return jnp.array([1 / rate, jnp.mean(offset), height[0] / height[3], *(height / rate)])

    slopes = jax.jacfwd(lambda p: derived(p[0], *p[1:].reshape(2, -1)))(x)
    errors = np.sqrt(np.diag(slopes @ cov @ slopes.T))
    np.testing.assert_allclose(jl.uncertainty.propagate(derived, result)[1], errors, rtol=1e-5)
    areas = jl.uncertainty.propagate(lambda height, rate: height / rate, result.curves)
    np.testing.assert_allclose(areas[1], errors[3:], rtol=1e-5)

    low, high = jl.uncertainty.band(decay, 0.0, result)
    at_zero = np.hstack([np.zeros((COUNT, 1)), np.eye(COUNT), np.eye(COUNT)])
    widths = 2 * student.ppf(0.975, result.dof) * np.sqrt(np.diag(at_zero @ cov @ at_zero.T))
    np.testing.assert_allclose(high - low, widths, rtol=1e-5)
    assert f"{x[0]:.3f} ± {cov[0, 0] ** 0.5:.3f}" in str(result)


@slow
def test_a_blank_with_a_dose_of_zero_is_fitted_like_no_curve_at_all():
    def uptake(t, rate, half, slope, dose, top):
        bound = (dose / half) ** slope
        return top * bound / (1 + bound) * (1 - jnp.exp(-rate * bound * t))

    doses, shared = np.array([0, 0.3, 0.6, 1, 2, 4]), {"rate": 1.0, "half": 1.0, "slope": 1.0}
    y = uptake(T[None, :], 0.8, 1.0, 1.5, doses[:, None], 2.0) + RNG.normal(0, 0.01, Y.shape)
    options = {"fixed": ["dose", "half"], "sigma": 0.01, "absolute_sigma": True}
    with_blank, without = (
        jl.global_fit(uptake, T, y[k:], shared, {"dose": doses[k:], "top": 1.0}, **options)
        for k in (0, 1)
    )
    assert with_blank.success
    assert with_blank.stderr["top"][0] == np.inf
    np.testing.assert_allclose(with_blank.x["slope"], without.x["slope"], rtol=1e-6)
    np.testing.assert_allclose(with_blank.cov, without.cov, rtol=1e-5)


@slow
def test_lists_of_masked_rows_keep_their_masks_and_each_curve_its_noise():
    sigma, y = np.geomspace(0.05, 1, COUNT)[:, None], Y.copy()
    y[1, 3] = -999
    rows, times = list(np.ma.masked_equal(y, -999)), [T] * COUNT
    result = jl.global_fit(decay, times, rows, SHARED, LOCAL, xdata_axis=0, sigma=sigma)
    x, cov, found = stacked(np.where(y == -999, np.nan, y), sigma=sigma)
    assert_agrees(result, x, cov, found)
    np.testing.assert_allclose(result.curves.cost, np.sum(result.fun**2, axis=1) / 2)
    inner, outer = (jl.uncertainty.band(decay, 1.0, result, prediction=p) for p in (False, True))
    added = ((outer[1] - outer[0]) ** 2 - (inner[1] - inner[0]) ** 2) ** 0.5 / 2
    noise = sigma[:, 0] * np.sqrt(2 * found.cost / result.dof)
    np.testing.assert_allclose(added, student.ppf(0.975, result.dof) * noise, rtol=1e-5)
