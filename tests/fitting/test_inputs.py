"""Input as people hold it, and input that cannot be fitted."""

import math
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl

X = np.arange(6)
Y = np.array([1, 3, 4, 7, 9, 12])


def line(x, slope, offset):
    return slope * x + offset


@pytest.mark.parametrize(
    "hold",
    [np.ndarray.tolist, tuple, np.asarray, jnp.asarray, np.uint8, np.ma.array, pd.Series],
    ids=lambda hold: hold.__name__,
)
def test_containers_of_integers(hold):
    fit = jl.curve_fit(line, hold(X), hold(Y), hold(np.array([1, 0])))
    assert_allclose(fit.x, np.polyfit(X, Y, 1), rtol=1e-6)


def test_unsigned_xdata_do_not_wrap_around():
    fit = jl.curve_fit(lambda x, a: a * (x - 3), np.uint8(X), 2.0 * (X - 3), [1])
    assert_allclose(fit.x, [2])


def test_integer_xdata_can_index():
    fit = jl.curve_fit(lambda group, means: means[group], X // 3, Y, {"means": [0, 0]})
    assert_allclose(fit.x["means"], Y.reshape(2, 3).mean(1), rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        (X, np.ma.array([1, 3, 99, 7, 9, 12], mask=X == 2), {}),
        (np.ma.array(X, mask=X == 2), Y, {}),
        (X, pd.Series([1, 3, None, 7, 9, 12], dtype="Int64"), {"nan_policy": "omit"}),
        ([0, 1, None, 3, 4, 5], Y, {"nan_policy": "omit"}),
        (X, [1, 3, None, 7, 9, 12], {"nan_policy": "omit"}),
        (X, np.where(X == 2, np.nan, Y), {"nan_policy": "omit", "sigma": (X != 2) * 1.0}),
    ],
    ids=["masked y", "masked x", "pandas NA", "None in x", "None in y", "zero sigma at the gap"],
)
def test_missing_points(x, y, options):
    fit = jl.curve_fit(line, x, y, [1, 0], **options)
    assert_allclose(fit.x, np.polyfit(X[X != 2], Y[X != 2], 1), rtol=1e-6)


def test_an_image_with_a_tuple_of_coordinates():
    def plane(grid, a, b):
        return a * grid[0] + b * grid[1]

    grid = tuple(np.mgrid[:4, :4])
    fit = jl.curve_fit(plane, grid, plane(grid, 2, -1), [0, 0], sigma=np.ones((4, 4)))
    assert_allclose(fit.x, [2, -1])
    assert fit.fun.shape == (4, 4)


def test_a_start_outside_the_bounds_moves_inside_and_off_the_edge():
    fit = jl.curve_fit(lambda x, a: x / a, X, 2 * X, [-3.0], lower=0.0, history=True, maxiter=50)
    assert fit.history.x[0, 0] > 0
    assert_allclose(fit.x, [0.5])


def test_the_start_sets_the_dtype_and_python_numbers_take_the_datas():
    chex.assert_type(jl.curve_fit(line, X * 1.0, Y * 1.0, np.float32([1, 0])).x, np.float32)
    fit = jl.curve_fit(line, np.float32(X), np.int32(Y), [1.0, 0.0])
    chex.assert_type([fit.x, fit.cov], np.float32)
    assert_allclose(fit.x, np.polyfit(X, Y, 1), rtol=1e-3)


@pytest.mark.parametrize("kind", [float, int])
@pytest.mark.parametrize("step", [1, 60])
def test_timestamps_in_float32_warn(kind, step):
    stamps = (1_700_000_000 + step * np.arange(500)).astype(kind)
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="`xdata`.*jax_enable_x64"):
        jax.eval_shape(lambda: jl.curve_fit(line, stamps, np.ones(500), [1, 0]))


def test_ordinary_float64_data_in_float32_do_not_warn():
    x = np.random.default_rng(0).uniform(400, 700, 100_000)
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        jax.eval_shape(lambda: jl.curve_fit(line, x, np.sin(x), [1, 0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ydata": Y[:, None]}, r"`ydata` has shape \(6, 1\).*reshape"),
        ({"ydata": Y[:5]}, r"`ydata` has shape \(5,\).*lengths"),
        ({"ydata": np.stack([Y, Y])}, "jax.vmap"),
        ({"xdata": [], "ydata": []}, "`ydata` is empty"),
        ({"ydata": np.where(X == 2, np.nan, Y)}, "`ydata` is NaN at index 2.*nan_policy"),
        ({"ydata": np.where(X == 2, np.inf, Y)}, "`ydata` is infinite"),
        ({"ydata": X * np.nan, "nan_policy": "omit"}, "`ydata` has no point left"),
        ({"xdata": np.where(X == 2, np.nan, X)}, "`xdata` is NaN at index 2.*nan_policy"),
        ({"xdata": X.astype("datetime64[s]")}, "`xdata` must hold numbers"),
        ({"ydata": list("abcdef")}, "`ydata` must hold numbers"),
        ({"sigma": X}, "`sigma` must be positive.*index 0"),
        ({"sigma": np.ones(5)}, "`sigma` has shape"),
        ({"sigma": -np.eye(6)}, "`sigma`.*positive definite"),
        ({"p0": [1, 2, 3]}, "`p0` has 3 entries"),
        ({"p0": {"slope": 1, "shift": 0}}, "`p0` has the keys"),
        ({"p0": []}, "`p0` is empty"),
        ({"p0": None}, "needs `p0`.*plain function.*jl.models"),
        ({"p0": [1j, 0]}, "`p0` is complex"),
        ({"lower": [0, 0, 0]}, "`lower` has shape"),
        ({"lower": 2, "upper": 1}, "`lower` exceeds `upper`"),
        ({"upper": [np.nan, 1]}, "`upper` is NaN"),
        ({"p0": {"slope": 1, "offset": 0}, "lower": {"slop": 0}}, r"`lower` names \['slop'\]"),
        ({"fixed": ["slope"]}, "`fixed` must list"),
        ({"fixed": [True, False, True]}, "`fixed` has shape"),
        ({"fixed": {"slope": 1.0}}, "`fixed` must list"),
        ({"loss": "l1"}, "`loss` must be one of"),
        ({"loss": "huber", "f_scale": 0}, "`f_scale` must be positive"),
        ({"loss": "poisson", "ydata": -Y}, "`ydata` is negative"),
        ({"loss": "poisson", "sigma": 1.0}, "`sigma` cannot go with"),
        ({"nan_policy": "drop"}, "`nan_policy` must be one of"),
        ({"method": "trf"}, "Unknown `method` 'trf'.*'lm'"),
        ({"method": jl.Dogleg}, "pass an instance"),
        ({"model": lambda x, a, b: np.exp(a * x)}, "`model`.*NumPy.*jax.numpy"),
        ({"model": lambda x, a, b: math.exp(a) * x}, "`model`.*jax.numpy"),
        ({"model": lambda x, a, b: x if a > 0 else b}, "`model`.*jnp.where"),
        ({"model": lambda x, a, b: None}, "`model` returned None"),
        ({"model": Y}, "`model` must be a function"),
    ],
)
def test_errors_name_the_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jl.curve_fit(**{"model": line, "xdata": X, "ydata": Y, "p0": [1, 0]} | change)


def test_bad_traced_values_become_statuses():
    def fit(y, sigma, lower, start):
        return jl.curve_fit(line, X, y, [start, 0.0], sigma=sigma, lower=lower, upper=5.0).status

    ys = np.stack([Y, Y * np.nan, Y, Y, Y])
    status = jax.vmap(fit)(ys, *np.array([[1, 1, -1, 1, 1], [0, 0, 0, 6, 0], [1, 1, 1, 1, np.inf]]))
    expected = ["CONVERGED", *["INVALID_INPUT"] * 3, "NONFINITE"]
    assert [jl.Status(s).name for s in status.tolist()] == expected
