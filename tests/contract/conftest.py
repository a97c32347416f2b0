import jax
import pytest


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def dtype(request):
    """Both precisions, of which only JAX's default is part of the quick run."""
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)
