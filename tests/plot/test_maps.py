"""What a parameter map shows is checked against the numbers that it is made from."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl

RATE = np.linspace(1, 2, 200).reshape(10, 20)
STATUS = np.zeros(RATE.shape, int)
STATUS[0, :3], STATUS[7, 4] = jl.Status.SKIPPED, jl.Status.STALLED
COV = np.array([[np.inf, 0, 0], [0, 0.04, 0.01], [0, 0.01, 0.09]])


def fits(rate=RATE, status=STATUS):
    ones = np.ones(rate.shape)
    return jl.FitResult(
        x={"rate": rate, "centre": rate[..., None] * [2, 3]},
        stderr={"rate": 0.3 * ones, "centre": ones[..., None] * [np.inf, 0.2]},
        cov=ones[..., None, None] * COV, fun=ones, cost=ones, success=status == 0, status=status,
        nit=ones, nfev=ones, optimality=ones,
    )  # fmt: skip


@pytest.fixture
def ax():
    return Figure().add_subplot()


def half(x):
    return x["centre"][1] / 2 - x["rate"]


@pytest.mark.parametrize(
    ("parameter", "stderr", "values", "label"),
    [
        ("rate", False, RATE, "rate"),
        ("centre[1]", False, 3 * RATE, "centre[1]"),
        (0, False, 2 * RATE, "centre[0]"),
        (half, False, RATE / 2, "half"),
        (-1, True, 0.3, "standard error of rate"),
        (half, True, np.sqrt(0.04 / 4 - 0.01 + 0.09), "standard error of half"),
    ],
)
def test_the_image_holds_the_values_of_the_solved_pixels(ax, parameter, stderr, values, label):
    assert jl.plot.parameter_map(fits(), parameter, stderr=stderr, ax=ax) is ax
    image = ax.images[0]
    assert_allclose(image.get_array().filled(np.nan), np.where(STATUS == 0, values, np.nan))
    assert image.colorbar.ax.get_ylabel() == label


def test_outliers_do_not_set_the_colours_but_a_region_does(ax):
    rate = RATE.copy()
    rate[5, 5], rate[7, 4] = 1e6, -1e6
    image = jl.plot.parameter_map(fits(rate), "rate", ax=ax).images[0]
    assert (image.get_clim(), image.colorbar.extend) == ((RATE[0, 3], 2), "max")
    rate[5, 5:15] = 50
    image = jl.plot.parameter_map(fits(rate), "rate", vmin=0, ax=Figure().add_subplot()).images[0]
    assert (image.get_clim(), image.colorbar.extend) == ((0, 50), "neither")


def test_skipped_pixels_are_grey_and_failed_ones_red(ax):
    jl.plot.parameter_map(fits(), "rate", ax=ax, origin="lower", extent=(0, 40, 0, 10))
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int)
    places = ax.transData.transform([(3, 0.5), (9, 7.5)]).astype(int)
    grey, red = (pixels[y, x] for x, y in places)
    assert grey.min() == grey.max() < 240
    assert red[0] > 4 * red[1:].max()
    legend = ax.get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["3 skipped", "1 failed"]


def test_an_image_without_a_solved_pixel_is_drawn(ax):
    jl.plot.parameter_map(fits(status=STATUS * 0 + 7), "rate", ax=ax)
    assert_array_equal(ax.images[0].get_array().mask, True)


@pytest.mark.parametrize(
    ("results", "parameter", "error", "words"),
    [
        (RATE, 0, TypeError, "`results`.*imshow"),
        (fits()[0], 0, ValueError, "`results`.*reshape"),
        (fits(), "rat", ValueError, "`parameter`.*'rate'"),
        (fits(), None, ValueError, "`parameter`.*'rate'"),
        (fits(), 3, ValueError, "position below 3"),
        (fits(), lambda x: x["centre"], ValueError, "`parameter` must return one real number"),
    ],
)
def test_bad_input_is_named(ax, results, parameter, error, words):
    with pytest.raises(error, match=words):
        jl.plot.parameter_map(results, parameter, ax=ax)
