"""One fit prints as a report."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.fitting.report import with_error
from tests.fitting.models import P0, T, decay, noisy


def made_up(x, stderr, cov=None, kind=jl.FitResult, **fields):
    one, status = np.float64(1), np.int32(0)
    usual = {"fun": one, "success": status == 0, "status": status, "nit": one, "nfev": one}
    return kind(**usual, optimality=one, cost=one, x=x, stderr=stderr, cov=cov, **fields)


def rows(fit):
    return [" ".join(line.split()) for line in str(fit).splitlines()]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2.52717, 0.03063, "2.527 ± 0.031"),
        (1.23456, 0.0996, "1.23 ± 0.10"),
        (12345.6, 234.0, "12350 ± 230"),
        (-0.0001, 0.5, "0.00 ± 0.50"),
        (2.52717e-24, 3.06e-26, "(2.527 ± 0.031)e-24"),
        (-6.02214e23, 4e19, "(-6.02214 ± 0.00040)e+23"),
        (3.2, 4.1e9, "3.2 ± 4.1e+09"),
        (1.5, 0.0, "1.5 ± 0"),
    ],
)
def test_a_value_is_rounded_to_two_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text


def test_the_report_names_the_parameters_as_the_model_does():
    fit = jl.curve_fit(decay, T, noisy(), P0)
    expected = {"degrees of freedom 27", "rate 1.319 ± 0.035", "rate, offset +0.723"}
    assert expected < set(rows(fit))
    assert "height, rate" not in str(fit)
    assert "1.319 ± 0.035" in fit._repr_html_()
    assert "x[1] 1.319 ± 0.035" in rows(jax.tree.map(np.asarray, fit))
    failed = replace(fit, status=np.int32(1), success=np.False_)
    assert "not converged" in str(failed)
    assert "±" not in str(failed)
    assert "stderr:" in str(jax.tree.map(lambda leaf: leaf[None], fit))


def test_special_parameters_are_marked():
    names = "a", "b", "c"
    x, stderr, at_bound = (
        dict(zip(names, np.array(values), strict=True))
        for values in ([1.0, 0, 3], [0, 0.25, np.inf], [False, True, False])
    )
    expected = {"a 1 (fixed)", "b 0.00 ± 0.25 (at bound)", "c 3 (not identified)"}
    assert expected < set(rows(made_up(x, stderr, at_bound=at_bound)))


def test_a_missing_stderr_comes_with_its_reason():
    fit = made_up(np.arange(3000.0), None)
    assert "too large" in fit.message
    assert fit.message in str(fit)
    assert "x 3,000 values from 0 to 2999, median 1500" in rows(fit)


def test_a_global_fit_correlates_its_shared_parameters_and_summarises_the_others():
    own = {"_of_curves": {}} | {
        "_local_root": None,
        "_shared_root": None,
        "_fitted": {"height": None},
        "_shared": {"k": None, "w": None},
    }
    kind = partial(jl.GlobalFitResult, curve_status=np.zeros(101, int), **own)
    x = {"height": np.arange(101.0), "k": np.float64(1), "w": np.float64(2)}
    stderr = jax.tree.map(np.ones_like, x) | {"height": np.r_[np.inf, np.ones(100)]}
    found = rows(made_up(x, stderr, np.array([[1, -0.9], [-0.9, 1]]), kind))
    assert "k, w -0.900" in found
    assert [row.split()[0] for row in found if row.startswith(("height", "w "))] == ["w", "height"]
    assert "height 101 values from 0 to 100, median 50, median error 1 (1 not identified)" in found
