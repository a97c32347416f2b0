import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.fitting.ransac import trial_count

X = np.linspace(0, 10, 50)
KEY = jax.random.key(0)


def line(x, slope, offset):
    return slope * x + offset


def contaminated(seed):
    rng = np.random.default_rng(seed)
    clean = rng.permutation(50) < 20
    shift = np.where(clean, rng.uniform(-0.03, 0.03, 50), rng.uniform(2, 40, 50))
    return 2 * X + 1 + shift, clean


def fit(y, key=KEY, **options):
    options = {"threshold": 0.1, "inlier_share": 0.3} | options
    return jl.ransac(line, X, y, [0.0, 0.0], key=key, **options)


def test_a_batch_recovers_its_lines_from_a_majority_of_outliers():
    ys, clean = map(np.stack, zip(*map(contaminated, range(8)), strict=True))
    ys[7, 0] = np.nan
    fits = jax.jit(jax.vmap(fit))(ys, jax.random.split(KEY, 8))
    assert fits.status.tolist() == [jl.Status.CONVERGED] * 7 + [jl.Status.INVALID_INPUT]
    assert np.array_equal(fits.inliers[:7], clean[:7])
    for y, kept, x in zip(ys[:7], clean, fits.x, strict=False):
        assert_allclose(x, np.polyfit(X[kept], y[kept], 1), rtol=1e-6)


@pytest.mark.slow
def test_the_derivative_is_that_of_the_fit_to_the_inliers():
    y, clean = contaminated(0)
    expected = np.zeros(50)
    expected[clean] = np.linalg.pinv(np.vander(X[clean], 2))[0]
    assert_allclose(jax.jit(jax.grad(lambda y: fit(y).x[0]))(y), expected, atol=1e-10)


@pytest.mark.slow
def test_no_consensus_is_no_success():
    y = np.random.default_rng(0).standard_normal(50)
    assert fit(y, threshold=1e-9).status == jl.Status.STALLED
    assert fit(line(X, 2, 1), threshold=1e-9).success


def test_trial_counts_follow_the_formula():
    assert [trial_count(0.5, 0.99, size) for size in (2, 4, 8)] == [17, 72, 1177]


@pytest.mark.parametrize(
    "change",
    [{"threshold": 0}, {"sample_size": 50}, {"confidence": 1}, {"inlier_share": 1e-5}, {"key": 0}],
)
def test_errors_name_the_argument(change):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(change))}`"):
        fit(X, **change)


@pytest.mark.slow
@pytest.mark.rounding
def test_the_size_of_the_outliers_does_not_matter(dtype):
    y, clean = contaminated(0)
    assert_allclose(
        fit(np.where(clean, y, 1e10 * y)).x, np.polyfit(X[clean], y[clean], 1), rtol=1e-4
    )
