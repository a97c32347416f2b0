"""The curve of `plot.fit` is the one that was fitted, and can be seen."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl

T = np.linspace(0.5, 8, 16)
RESPONSE = np.array([0.2, 0.5, 0.3])
BACKGROUND = np.cos(T)


def decay(t, a, b):
    return a * jnp.exp(-t / b)


def of_fixed_length(t, a, b):
    assert len(t) == len(T)
    return decay(t, a, b)


COUPLED = {
    "convolution": lambda t, a, b: jnp.convolve(decay(t, a, b), RESPONSE)[: len(t)],
    "cumulative sum": lambda t, a, b: jnp.cumsum(decay(t, a, b)),
    "normalisation": lambda t, a, b: decay(t, a, b) / decay(t, 1, b).sum(),
    "FFT": lambda t, a, b: jnp.abs(jnp.fft.fft(decay(t, a, b))),
    "spacing": lambda t, a, b: decay(t, a, b) * (t[1] - t[0]),
    "array": lambda t, a, b: decay(t, a, b) + BACKGROUND,
    "padded array": lambda t, a, b: decay(t, a, b) + jnp.resize(BACKGROUND, t.shape),
    "assertion": of_fixed_length,
    "only in the band": lambda t, a, b: a * t + (b - 2) * jnp.cumsum(t),
}


@cache
def _template():
    with jax.enable_x64(True):
        return jl.curve_fit(lambda t, a, b: a * t + b, T, BACKGROUND, [1.0, 1.0])


def draw(model, t, y=None, dtype=float, scale="linear"):
    """Draw a result with known parameters, which spares compiling a fit of each model."""
    result = replace(_template(), x=np.array([3, 2], dtype), cov=0.01 * np.eye(2, dtype=dtype))
    ax = Figure().add_subplot(xscale=scale)
    return jl.plot.fit(model, t, np.zeros(len(t)) if y is None else y, result, ax=ax)


@pytest.mark.parametrize("model", COUPLED.values(), ids=COUPLED)
def test_a_model_that_couples_its_points_is_drawn_at_the_data(model):
    ax = draw(model, T)
    assert_allclose(ax.lines[0].get_xydata(), np.c_[T, model(T, 3.0, 2.0)])
    slopes = jax.jacfwd(lambda p: model(T, *p))(np.array([3.0, 2.0]))
    t, edge = ax.collections[0].get_paths()[0].vertices.T
    upper = [edge[t == each].max() for each in T]
    assert_allclose(upper, model(T, 3.0, 2.0) + 0.2 * np.linalg.norm(slopes, axis=1))


def test_a_pointwise_model_is_drawn_between_unsorted_and_repeated_points(dtype):
    t, values = draw(decay, np.r_[T[::-1], T[3], np.nan], dtype=dtype).lines[0].get_data()
    assert 0 <= np.diff(t).min() < np.diff(t).max() < 0.02
    assert_allclose(values, 3 * np.exp(-t / 2), rtol=1e-5)


def test_a_zero_dose_leaves_the_curve_smooth_on_a_log_axis():
    ax = draw(lambda t, a, b: a * t / (b + t), np.array([0, 0.01, 1, 100]), scale="log")
    t = ax.lines[0].get_xdata()
    assert_allclose(t[[0, -1]], [0.01, 100])
    assert np.diff(np.log(t)).max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["linear", "log"])
def test_an_ode_keeps_its_initial_time(scale):
    def model(t, a, b):
        return odeint(lambda y, _: -y / b, a, t)

    t, values = draw(model, np.arange(5.0), scale=scale).lines[0].get_data()
    assert t.size >= 400
    assert_allclose(values, 3 * np.exp(-t / 2), rtol=1e-5)


def test_a_model_that_starts_from_its_first_point_keeps_the_order_of_the_data():
    t, values = draw(lambda t, a, b: decay(t - t[0], a, b), T[::-1]).lines[0].get_data()
    assert_allclose(values, 3 * np.exp(-(t - T[-1]) / 2))


def test_integer_data_may_be_indices():
    ax = draw(lambda i, a, b: a * jnp.asarray(BACKGROUND)[i] + b, np.arange(16))
    assert_allclose(ax.lines[0].get_xydata(), np.c_[np.arange(16), 3 * BACKGROUND + 2])


def test_the_curve_shows_through_dense_data():
    t = np.linspace(0, 8, 20_000)
    ax = draw(lambda t, a, b: a + 0 * b * t, t, np.random.default_rng(0).normal(3, 2, t.size))
    ax.lines[0].set_linewidth(3)  # so that a pixel lies wholly within it
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3]
    on, beside = (pixels[int(j), int(i)] for i, j in ax.transData.transform([(4, 3), (4, 4)]))
    assert_array_equal(on, np.round(255 * np.array(to_rgb(ax.lines[0].get_color()))))
    assert beside.mean() - on.mean() > 60
