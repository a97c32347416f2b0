import jax
import pytest

from tests.contract.selection import marks


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def dtype(request):
    """Both precisions, of which only JAX's default is part of the quick run."""
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)


def pytest_itemcollected(item):
    """Assign each check of a method to its runs."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if "case" in parameters:
        name, dtype = parameters["case"].name, parameters.get("dtype")
        for mark in marks(item.originalname, name, dtype):
            item.add_marker(mark)
