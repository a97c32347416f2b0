"""How often 95% intervals hold the truth, and the rate of `profile` beside lmfit's."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import lmfit
import numpy as np

import jaxopt_lite as jl

CURVES = 2000
CURVES_FOR_LMFIT = 100
ROUNDS = 5
T = np.linspace(0, 4, 30)
TRUTH = {"height": 2.5, "rate": 1.3, "offset": 0.5}
START = {"height": 1.0, "rate": 1.0, "offset": 0.0}
NOISE = 0.2


def decay(t, height, rate, offset, exp=jnp.exp):
    return height * exp(-rate * t) + offset


def timed(function, *args):
    """Return the answer, the time of the first call, and the median of the later ones."""
    seconds = []
    for _ in range(1 + ROUNDS):
        start = time.perf_counter()
        answer = jax.block_until_ready(function(*args))
        seconds.append(time.perf_counter() - start)
    return answer, seconds[0], np.median(seconds[1:])


def show_coverage(label, low, high):
    """A limit of NaN counts as a miss."""
    rates = {name: np.mean((low[name] < v) & (v < high[name])) for name, v in TRUTH.items()}
    print(f"{label:22}", *(f"{name} {rate:.1%}" for name, rate in rates.items()), sep="  ")


def by_lmfit(ys):
    """Return the limits, and the seconds that `conf_interval` alone takes for a curve."""
    model = lmfit.Model(lambda t, height, rate, offset: decay(t, height, rate, offset, np.exp))
    fits, start = [model.fit(y, t=T, **START) for y in ys], time.perf_counter()
    found = [fit.conf_interval(sigmas=[0.95]) for fit in fits]
    seconds = (time.perf_counter() - start) / len(ys)
    return {
        name: np.array([[f[name][0][1], f[name][2][1]] for f in found]) for name in START
    }, seconds


if __name__ == "__main__":
    rng, mean = np.random.default_rng(0), decay(T, **TRUTH, exp=np.exp)
    ys = mean + NOISE * rng.standard_normal((CURVES, T.size))
    profile = partial(jl.uncertainty.profile, decay, T, p0=START)
    found, first, seconds = timed(jax.jit(jax.vmap(profile)), jnp.asarray(ys))
    print(f"{CURVES:,} curves of {T.size} points in {found.level.dtype}: {found.message}")
    show_coverage("profile", found.low, found.high)

    count = jax.jit(jax.vmap(partial(profile, loss="poisson", lower=0)))
    for gain in (10, 1):
        counted = count(rng.poisson(gain * mean, ys.shape))
        units = {"height": gain, "rate": 1, "offset": gain}
        limits = (jax.tree.map(np.divide, ends, units) for ends in (counted.low, counted.high))
        show_coverage(f"profile, {gain * mean.sum():.0f} counts", *limits)
        print(f"{'':22}  {counted.message}")

    bootstrap = jax.vmap(lambda y, key: jl.uncertainty.bootstrap(decay, T, y, START, key=key))
    drawn, _, resampling = timed(
        jax.jit(bootstrap), ys, jax.random.split(jax.random.key(0), CURVES)
    )
    show_coverage("bootstrap", drawn.low, drawn.high)

    limits, theirs = by_lmfit(ys[:CURVES_FOR_LMFIT])
    gap = max(
        np.max(np.abs(np.c_[found.low[n], found.high[n]][: len(ends)] - ends) / np.diff(ends))
        for n, ends in limits.items()
    )
    print(f"profile, with the fit  {CURVES / seconds:9,.0f} curves/s, first call {first:.1f} s")
    print(f"lmfit's conf_interval  {1 / theirs:9,.1f} curves/s, on {CURVES_FOR_LMFIT} of them")
    print(f"ratio                  {theirs * CURVES / seconds:9,.0f}")
    print(f"largest difference     {gap:9.1e} of an interval's width")
    print(f"bootstrap, 1,000 each  {CURVES / resampling:9,.0f} curves/s")
