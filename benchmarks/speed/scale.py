"""How a fit's time follows the cores, the points, the parameters and the size of the batch."""

import tempfile
from functools import cache
from itertools import pairwise
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from benchmarks.sets.simulated import peak, workloads
from benchmarks.speed import fits
from benchmarks.speed.processes import process
from benchmarks.speed.timing import Entrant, Row, compiled, race, require

POINTS = (16, 160, 1600, 16_000)
PARAMETERS = (4, 8, 12, 16, 24, 32)


@cache
def _peaks():
    work = workloads(2**17)["Gaussian peak"]
    return compiled(jax.vmap(fits.from_start(fits.ours, work, None)), work.ys)


def _fit_peaks():
    return np.asarray(_peaks().run())[::1000]


def cores():
    with process(1) as one, process(2) as two:
        workers = {1: one, 2: two}
        times = race(
            {n: Entrant(lambda w=w: w.submit(_fit_peaks).result()) for n, w in workers.items()}, 9
        )
    require(np.array_equal(times[1].answer, times[2].answer), "one core and two")
    seconds = times[2].seconds
    yield Row(
        "Two cores, plain `vmap`", times[1].seconds / seconds, "× one", 1.7, rate=2**17 / seconds
    )


def _per_evaluation(problems):
    """Race batches of fits. Returns the seconds for one evaluation of one fit, and to compile."""

    def entrant(model, t, ys, p0):
        def solve(y):
            fit = jl.curve_fit(model, t, y, p0)
            return fit.x, fit.nfev, fit.success

        return compiled(jax.vmap(solve), ys)

    times = race({k: entrant(*problem) for k, problem in enumerate(problems)}).values()
    require(all(timed.answer[2].mean() > 0.99 for timed in times), "fits of several sizes")
    each = [timed.seconds / float(timed.answer[1].sum()) for timed in times]
    return np.array(each), np.array([timed.compile_time for timed in times])


def points():
    rng, problems = np.random.default_rng(0), []
    for count in POINTS:
        t = np.linspace(-5, 5, count)
        ys = np.asarray(peak(t, 2, 0.3, 1, 0.2)) + 0.05 * rng.standard_normal(
            (2**21 // count, count)
        )
        problems.append((peak, t, ys, np.array([1.5, 0, 1.2, 0])))
    seconds, first = _per_evaluation(problems)
    each, work = seconds / POINTS, f"{POINTS[-1]:,} points"
    for count, share in zip(POINTS[1:], each[1:] / each[0], strict=True):
        yield Row(f"{count:,} points", share, f"× the time a point of {POINTS[0]}")
    yield Row(work, first[-1] / first[0], f"× the first call of {POINTS[0]}", first_call=first[-1])


def _lines(t, *parameters):
    """Sum Gaussian lines of one known width, each with its height and centre."""
    pairs = zip(parameters[::2], parameters[1::2], strict=True)
    return sum(height * jnp.exp(-2 * (t - centre) ** 2) for height, centre in pairs)


def parameters():
    rng, t, problems = np.random.default_rng(0), np.linspace(0, 34, 128), []
    for count in PARAMETERS:
        p0 = np.column_stack([np.ones(count // 2), 2.0 + 2 * np.arange(count // 2)]).ravel()
        truth = p0 + rng.uniform(-0.2, 0.2, (2048, count))
        clean = np.asarray(jax.vmap(lambda p: _lines(t, *p))(truth))
        problems.append((_lines, t, clean + 0.01 * rng.standard_normal(clean.shape), p0))
    seconds = dict(zip(PARAMETERS, _per_evaluation(problems)[0], strict=True))
    for fewer, more in pairwise(PARAMETERS):
        yield Row(f"{more} parameters", seconds[more] / seconds[fewer], f"× the time of {fewer}")


def _store(folder, count):
    """Write bi-exponential curves in float32 to a file."""
    curves, path = workloads(100_000)["bi-exponential"].ys, Path(folder) / "curves.npy"
    stored = np.lib.format.open_memmap(path, "w+", np.float32, (count, curves.shape[1]))
    for start in range(0, count, len(curves)):
        stored[start : start + len(curves)] = curves
    stored.flush()
    return path


def _fit_file(path, count):
    """Fit a file's first curves. Returns the last results, and the MB in use beside them all."""
    work = workloads(1)["bi-exponential"].astype("float32")
    found = jl.solve_batch(
        lambda y: jl.curve_fit(work.model, work.x, y, work.p0).x,
        np.load(path, mmap_mode="r")[:count],
        chunk_size=50_000,
    )
    # Pages of the file are the system's cache, so only anonymous memory counts.
    held = Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]
    return found[-1000:].copy(), (int(held) * 1024 - found.nbytes) / 1e6


def _job(worker, path, count):
    return Entrant(lambda: worker.submit(_fit_file, path, count).result())


def large_batches():
    with tempfile.TemporaryDirectory() as folder, process() as worker:
        path = _store(folder, 10_000_000)
        entrants = {"short": _job(worker, path, 1_000_000), "long": _job(worker, path, 10_000_000)}
        entrants["short"].run()  # compiles
        one, long = race(entrants, rounds=3).values()
    require(np.allclose(one.answer[0], long.answer[0], rtol=1e-2), "a short batch and a long one")
    work, ratio = "10,000,000 fits from a memory map", 10 * one.seconds / long.seconds
    yield Row(work, ratio, "× the rate of 1,000,000", 0.85, rate=1e7 / long.seconds)
    yield Row(work, long.answer[1] / one.answer[1], "× their working memory")
