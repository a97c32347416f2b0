"""JAX's settings for every test, the docstring examples among them."""

import gc
import os
from pathlib import Path

import jax
import pytest

# This version still has an older code generator, which compiles three times as fast. The tests on
# the newest JAX run the one that users get.
if jax.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_enable_x64", True)
# Tracing makes millions of long-lived objects, which the collector would keep walking.
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def _settings(request: pytest.FixtureRequest):
    """Compile quickly unless a test is marked `optimized`, and run examples in float32."""
    quick = request.node.get_closest_marker("optimized") is None
    jax.config.update("jax_disable_most_optimizations", quick)
    with jax.enable_x64(not isinstance(request.node, pytest.DoctestItem)):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request: pytest.FixtureRequest):
    """Run a test in both precisions, each with the setting that its users have."""
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)


@pytest.fixture(autouse=True)
def _release_programs():
    """Drop compiled programs before they exhaust the process's 65,530 memory maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


def pytest_itemcollected(item: pytest.Item) -> None:
    """Leave the docstring examples, each of which compiles a solver, out of the quick run."""
    if isinstance(item, pytest.DoctestItem):
        item.add_marker(pytest.mark.slow)
