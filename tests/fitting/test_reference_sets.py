"""Certified and measured problems, at default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from benchmarks.sets import dose_response, nist
from tests.data import needs

pytestmark = pytest.mark.optimized

QUICK = ["BoxBOD", "Thurber"]


@needs("nist")
@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in nist.NAMES]
)
def test_nist_certified_values_in_any_units(name):
    original = nist.load(name)
    for seed in (None, 0, 1, 2):
        model, problem = nist.restated(nist.models(jnp)[name], original, seed)
        for start in problem.starts:
            fit = jl.curve_fit(model, problem.x, problem.y, start)
            assert fit.success
            assert nist.digits(fit.x, problem.certified) >= 4
            # Lanczos1's residuals are the rounding errors of its 13-digit data.
            assert nist.digits(fit.stderr, problem.stderr) >= (2 if name == "Lanczos1" else 4)


@needs("nist")
def test_the_hardest_nist_start_converges_within_the_default_limit():
    problem = nist.load("MGH10")
    fit = jl.curve_fit(nist.models(jnp)["MGH10"], problem.x, problem.y, problem.starts[0])
    assert fit.success
    assert nist.digits(fit.x, problem.certified) >= 6


@needs("dose_response")
@pytest.mark.slow
@pytest.mark.parametrize("form", [dose_response.REFERENCE, dose_response.HILL], ids=["log", "Hill"])
def test_dose_response_curves_succeed_and_match_scipy(form):
    x, ys = form.load()
    reference = form.costs(x, ys, form.scipy_fits(x, ys))
    for x64 in (True, False):
        with jax.enable_x64(x64):
            fits = jax.jit(jax.vmap(lambda y: form.fit(x, y)))(ys)
        assert fits.x.dtype == ("float64" if x64 else "float32")
        assert np.mean(np.asarray(fits.success)) >= 0.98
        ratio = form.costs(x, ys, fits.x) / reference
        assert np.sum(ratio > 1.01) <= np.sum(ratio < 0.99)


@needs("dose_response")
@pytest.mark.rounding
@pytest.mark.slow
def test_hill_curves_with_their_control_succeed_at_a_minimum(dtype):
    form = dose_response.HILL
    x, ys = form.load()
    fits = jax.device_get(jax.jit(jax.vmap(lambda y: form.fit(x, y)))(ys))
    assert np.mean(fits.success) >= 0.98
    assert not np.isnan(fits.stderr).any()
    found, ys = np.float64(fits.x[fits.success][::20]), ys[fits.success][::20]
    polished = [
        form._replace(p0=np.clip(start, form.lower, form.upper)).scipy_fits(x, y[None])[0]
        for start, y in zip(found, ys, strict=True)
    ]
    improvable = form.costs(x, ys, found) > 1.01 * form.costs(x, ys, polished)
    assert not improvable.any()
