"""Fits of the NIST problems and of the measured dose-response curves, beside SciPy."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from benchmarks.sets import dose_response, nist


def certified(method):
    for label, seed in (("given units", None), ("other units", 0)):
        solved = false = 0
        for name in nist.NAMES:
            model, problem = nist.restated(nist.models(jnp)[name], nist.load(name), seed)
            for start in problem.starts:
                fit = jl.curve_fit(model, problem.x, problem.y, start, method=method)
                right = nist.digits(fit.x, problem.certified) >= 4
                solved += bool(right)
                false += bool(fit.success and not right)
        print(f"NIST, {method}, {label}: {solved} of 54; success at another point: {false}")
    jax.clear_caches()


def measured(label, form):
    x, ys = form.load()
    start = time.perf_counter()
    reference = form.costs(x, ys, form.scipy_fits(x, ys))
    scipy_seconds = time.perf_counter() - start
    for x64 in (True, False):
        with jax.enable_x64(x64):
            fit_all, times = jax.jit(jax.vmap(lambda y: form.fit(x, y))), []
            for _ in range(4):
                start = time.perf_counter()
                fits = jax.block_until_ready(fit_all(ys))
                times.append(time.perf_counter() - start)
        ratio = form.costs(x, ys, fits.x) / reference
        print(
            f"Dose-response, {label}, {fits.x.dtype}: {fits.message}; cost 1% above SciPy's "
            f"{np.sum(ratio > 1.01)}, 1% below {np.sum(ratio < 0.99)}; "
            f"{scipy_seconds / min(times):.0f} times its rate; first call {times[0]:.1f} s"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    measured("log doses", dose_response.REFERENCE)
    measured("Hill", dose_response.HILL)
    certified("lm")
