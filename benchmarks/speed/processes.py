"""Fresh processes, each held to so many cores."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax


def process(cores=None):
    """Return a fresh process on so many cores, by default all. XLA sizes its pool by them."""
    spawn = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, spawn, initializer=_configure, initargs=(cores,))


def in_process(function, *args, cores=None):
    """Return `function(*args)` from a fresh process."""
    with process(cores) as fresh:
        return fresh.submit(function, *args).result()


def _configure(cores):
    if cores:
        allowed = sorted(os.sched_getaffinity(0))[:cores]
        for thread in os.listdir("/proc/self/task"):  # NumPy has started some already
            os.sched_setaffinity(int(thread), allowed)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
