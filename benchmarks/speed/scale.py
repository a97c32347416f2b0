"""Figures that need a process of their own: first calls, devices and memory."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxopt_lite as jl
from benchmarks.sets.simulated import workloads
from benchmarks.speed.solvers import solve_hs71
from benchmarks.speed.timing import Entrant, Row, race, require


def process(devices=1):
    """Return a fresh process that has so many CPU devices."""
    spawn = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, spawn, initializer=_configure, initargs=(devices,))


def _configure(devices):
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def _calls(constrained):
    """Return the seconds of a first call, and the median of later ones with fresh closures."""
    work, times = workloads(50)["Gaussian peak"], []
    for k, y in enumerate(work.ys):
        start = time.perf_counter()
        if constrained:
            result = solve_hs71(np.array([40, 25 + k / 50]))
        else:
            result = jl.curve_fit(lambda *args: work.model(*args), work.x, y, work.p0)
        require(result.success, "a small solve failed")
        times.append(time.perf_counter() - start)
    return times[0], np.median(times)


def first_calls():
    with process() as fresh:
        first, later = fresh.submit(_calls, False).result()
    yield Row("A later small fit outside `jit`", 1e3 * later, "ms", 5, True)
    yield Row("First call of `curve_fit`", first, "s", 2, True)
    with process() as fresh:
        yield Row(
            "First call of `interior-point`", fresh.submit(_calls, True).result()[0], "s", 5, True
        )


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
    with tempfile.TemporaryDirectory() as folder, process(1) as one, process(2) as two:
        path = _store(folder, 10_000_000)
        entrants = {"one": _job(one, path, 1_000_000), "two": _job(two, path, 1_000_000)}
        for entrant in entrants.values():
            entrant.run()  # compiles
        times = race(entrants | {"long": _job(one, path, 10_000_000)}, rounds=3)
    one, two, long = times.values()
    require(np.allclose(one.answer[0], two.answer[0], rtol=1e-2), "one device and two")
    require(np.allclose(one.answer[0], long.answer[0], rtol=1e-2), "a short batch and a long one")
    if jax.default_backend() == "cpu":
        work = "`solve_batch` on two CPU devices"
        yield Row(work, one.seconds / two.seconds, "× one device", 1.7, rate=1e6 / two.seconds)
    work, ratio = "10,000,000 fits from a memory map", 10 * one.seconds / long.seconds
    yield Row(work, ratio, "× the rate of 1,000,000", 0.85, rate=1e7 / long.seconds)
    yield Row(work, long.answer[1] / one.answer[1], "× their working memory")
