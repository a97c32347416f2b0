import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from jaxopt_lite.diagnostics import kkt


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_multiplier_of_the_wrong_sign_is_rejected_in_any_units(unit):
    def check(x):
        return kkt(
            lambda x: unit * x[0], x, leq=lambda x: ((x[0] - 4) ** 2 + x[1] ** 2 - 16) / unit
        )

    good, bad = check([0.0, 0.0]), check([8.0, 0.0])
    assert (good.satisfied, good.licq, good.second_order) == (True, True, "sufficient")
    assert_allclose(good.multipliers.leq, unit**2 / 8)
    assert (bad.satisfied, bad.active.leq, bad.second_order) == (False, True, "not stationary")
    assert not check([-0.1, 0.0]).satisfied


def test_the_second_order_test_tells_a_minimum_from_a_maximum_on_a_constraint():
    reports = [kkt(jnp.sum, [s, s], eq=lambda x: x @ x - 2) for s in (-1.0, 1.0)]
    assert [report.second_order for report in reports] == ["sufficient", "violated"]
    assert kkt(lambda x: x**4, 0.0).second_order == "inconclusive"
    assert kkt(lambda x: -(x**2), 0.0, lower=0).second_order == "violated"


def test_dependent_gradients_fail_licq_and_bounds_have_multipliers():
    report = kkt(lambda p: p["a"] ** 1.5, {"a": 1.0}, lower=1, upper=3)
    assert (report.licq, report.active.lower["a"], report.active.upper["a"]) == (True, True, False)
    assert_allclose(report.multipliers.lower["a"], 1.5)
    twice = kkt(lambda x: x, 1.0, lower=1, leq=lambda x: 1 - x)
    assert (twice.satisfied, twice.licq) == (True, False)


def test_the_multipliers_are_those_of_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    for _ in range(20):
        A, g = rng.normal(size=(4, 5)), rng.normal(size=5)
        report = kkt(lambda x, g, A: g @ x, np.zeros(5), (g, A), leq=lambda x, g, A: A @ x)
        assert_allclose(report.multipliers.leq, nnls(A.T, -g)[0], atol=1e-9)


def test_a_point_without_derivatives_is_refused():
    with pytest.raises(ValueError, match="NaN or infinite at `x`"):
        kkt(jnp.log, -1.0)
