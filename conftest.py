"""JAX's settings for every test, the docstring examples among them, and the derived marks.

XLA reads its flags once, so a process either compiles quickly or, with `--default-flags`, as it
does for users.
"""

import gc
import os
from pathlib import Path

import jax
import pytest

# Tracing makes millions of long-lived objects, which the collector would keep walking.
gc.set_threshold(100_000, 50, 100)


def pytest_addoption(parser: pytest.Parser) -> None:
    """Offer the run under users' settings."""
    parser.addoption(
        "--default-flags",
        action="store_true",
        help="leave JAX's flags alone, and run only the tests marked `default_flags`",
    )


def pytest_configure(config: pytest.Config) -> None:
    """Set the flags before any test module starts XLA."""
    if config.getoption("--default-flags"):
        return
    # This version still has an older code generator, which compiles three times as fast.
    if jax.__version__.startswith("0.10."):
        os.environ["XLA_FLAGS"] = (
            os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
        )
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_enable_x64", True)


def pytest_itemcollected(item: pytest.Item) -> None:
    """Add the marks that follow from what a test is, so that none can be forgotten."""
    if isinstance(item, pytest.DoctestItem):  # each compiles a solver
        item.add_marker(pytest.mark.slow)
    if item.path.match("test_*faults*.py"):
        item.add_marker(pytest.mark.faults)
    if _is_float32_hazard(item):
        item.add_marker(pytest.mark.default_flags)


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Keep from `--default-flags` the tests that count on float64 or on two devices."""
    if config.getoption("--default-flags"):
        others = [item for item in items if not item.get_closest_marker("default_flags")]
        items[:] = [item for item in items if item.get_closest_marker("default_flags")]
        config.hook.pytest_deselected(items=others)


def _is_float32_hazard(item: pytest.Item) -> bool:
    """Say whether this is the float32 case of a `rounding` test, or its only case."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    return (
        item.get_closest_marker("rounding") is not None
        and jax.numpy.dtype(parameters.get("dtype", "float32")) == "float32"
    )


@pytest.fixture(autouse=True)
def _settings(request: pytest.FixtureRequest):
    """Compile quickly unless a test is marked `optimized`, and turn x64 off where users have."""
    if request.config.getoption("--default-flags"):
        yield
        return
    test = request.node
    quick = test.get_closest_marker("optimized") is None
    jax.config.update("jax_disable_most_optimizations", quick)
    with jax.enable_x64(not (isinstance(test, pytest.DoctestItem) or _is_float32_hazard(test))):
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
