"""The picture of a profile."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from jaxopt_lite.plot import profile
from tests.fitting.models import P0, T, decay, noisy


@pytest.mark.slow
def test_the_curve_is_the_profile_and_meets_the_threshold_at_the_limits():
    y = noisy(noise=0.4)
    ax = profile(decay, T, y, P0, parameter="rate", ax=Figure().add_subplot())
    rates, heights = ax.lines[0].get_data()
    squares = np.array([np.linalg.lstsq(np.c_[np.exp(-k * T), T**0], y)[1][0] for k in rates])
    assert_allclose(heights, 27 * (squares / squares.min() - 1), atol=1e-6)
    (low, threshold), (high, _) = (segment[1] for segment in ax.collections[0].get_segments())
    assert_allclose(threshold, stats.f.ppf(0.95, 1, 27))
    assert_allclose(np.interp([low, high], rates, heights), threshold, 1e-3)
    assert ax.get_xlabel() == "rate"


def test_an_unknown_parameter_is_refused_with_the_names():
    with pytest.raises(ValueError, match=r"`parameter`.*'height', 'rate'"):
        profile(decay, T, noisy(), P0, parameter="tau")
