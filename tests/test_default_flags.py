"""The run with `--default-flags` has the settings of a user's process."""

import json
import os
import subprocess
import sys

import chex
import jax
import pytest

REPORT = "import json, jax; print(json.dumps([jax.config.values, jax.device_count()], default=str))"


@pytest.mark.default_flags
def test_the_flags_are_those_of_a_fresh_interpreter(request):
    if not request.config.getoption("--default-flags"):
        pytest.skip("needs `--default-flags`")
    assert "XLA_FLAGS" not in os.environ
    assert not jax.config.read("jax_disable_most_optimizations")
    chex.assert_type(jax.numpy.ones(()), "float32")
    assert (jax.numpy.ones((2, 3)) + jax.numpy.ones(3)).shape == (2, 3)

    # Every other option too, whether a test module or the environment would have changed it.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    options, devices = json.loads(
        subprocess.check_output([sys.executable, "-c", REPORT], env=plain)
    )
    ours = json.loads(json.dumps(jax.config.values, default=str))
    assert {name: ours[name] for name in options} == options
    assert jax.device_count() == devices
