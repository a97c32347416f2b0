"""A kernel as XLA calls it: its threads, its size, and how long it stays loaded."""

import gc
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from jaxopt_lite.backends.native import call, lowering
from tests.backends.solves import curves, decay, fit, fit_all, in_new_process


@pytest.fixture(autouse=True)
def _native():
    with jl.backend("native"):
        yield


@pytest.fixture
def modules(monkeypatch):
    """The LLVM modules that are generated during a test."""
    texts = []

    def load(text, processor):
        texts.append(text)
        return call.load(text, processor)

    jax.clear_caches()
    monkeypatch.setattr(lowering, "load", load)
    return texts


def test_a_new_batch_size_makes_no_new_kernel(modules):
    solve, (ys, truth) = fit_all(), curves(1001)
    everything, count = solve(ys), len(modules)
    assert_allclose(everything, truth, rtol=2e-2)
    for size in (1, 7, 64):
        assert_array_equal(solve(ys[-size:]), everything[-size:])
    assert len(modules) == count > 0


def test_results_that_nobody_uses_are_not_computed(modules):
    ys, _ = curves(5)
    jax.jit(jax.vmap(lambda y: fit(y).x))(ys)
    few = [len(text) for text in modules]
    modules.clear()
    jax.jit(jax.vmap(fit))(ys)
    assert few[-1] < len(modules[-1]) / 2
    assert few[-2] < len(modules[-2])


def test_the_code_does_not_grow_with_the_data(modules):
    sizes = []
    for points in (200, 16_000):
        ys, truth = curves(20, points)
        assert_allclose(fit_all()(ys), truth, rtol=1e-3)
        sizes.append(sum(text.count("\n") for text in modules))
        modules.clear()
    assert sizes[1] < 1.05 * sizes[0]


def test_a_long_float32_sum_keeps_its_digits():
    with jax.enable_x64(False):
        ys = np.full((20, 16_000), 0.1, np.float32)
        found = jax.vmap(lambda y: jl.least_squares(lambda x: x + y, 0.0, maxiter=0).cost)(ys)
    assert_allclose(found, 8000 * np.float64(ys[0, 0]) ** 2, rtol=3e-6)


def test_a_large_problem_runs_on_a_small_stack():
    ys, truth = curves(2, 200_000)
    compiled = fit_all().lower(ys).compile()
    usual = threading.stack_size(2**18)
    try:
        with ThreadPoolExecutor(1) as thread:
            assert_allclose(thread.submit(compiled, ys).result(), truth, rtol=1e-3)
    finally:
        threading.stack_size(usual)


def test_many_threads_can_compile_and_call_at_once():
    def solve(points):
        ys, truth = curves(3000, points)
        with jl.backend("native"):
            function = fit_all()
            return [np.allclose(function(ys), truth, rtol=2e-2) for _ in range(5)]

    with ThreadPoolExecutor(4) as threads:
        assert np.all(list(threads.map(solve, [13, 14, 13, 14])))


def test_independent_solves_in_one_program_do_not_starve_the_pool():
    ys, truth = curves(8 * 2000)
    parts = jax.jit(lambda ys: [jax.vmap(fit)(part).x for part in jnp.split(ys, 8)])(ys)
    assert_allclose(np.concatenate(parts), truth, rtol=2e-2)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to choose its cores")
def test_answers_do_not_depend_on_the_threads():
    program = """
        import hashlib
        results = jax.jit(jax.vmap(fit))(curves(50_000)[0])
        assert results.success.all()
        print(hashlib.sha256(b"".join(a.tobytes() for a in jax.tree.leaves(results))).hexdigest())
    """
    one_core = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    assert in_new_process(program, one_core) == in_new_process(program)


def test_a_kernel_stays_while_an_executable_has_it_and_no_longer():
    def scaled(t, height, rate):
        return decay(t, height, 1.234 * rate)

    def collect():
        jl.core.driver._solver.cache_clear()
        jax.clear_caches()
        gc.collect()
        runtime.unload_unused()

    runtime, (ys, truth) = call._runtime(), curves(9)
    collect()
    before = set(runtime.engines)
    executable = fit_all(scaled).lower(ys).compile().runtime_executable()
    collect()
    own = set(runtime.engines) - before
    assert own
    assert not own & set(runtime.claims)
    (found,) = executable.execute_sharded([jnp.asarray(ys)]).disassemble_into_single_device_arrays()
    assert_allclose(found[0], truth / [1, 1.234], rtol=1e-2)
    del executable
    collect()
    assert not own & set(runtime.engines)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
def test_a_new_shape_takes_few_memory_maps():
    program = """
        def maps(points):
            assert jax.vmap(fit)(curves(4, points)[0]).success.all()
            return Path("/proc/self/maps").read_text().count("\\n")

        counts = [maps(points) for points in range(10, 26)]
        print((counts[-1] - counts[5]) / 10)
    """
    assert float(in_new_process(program)) < 60
