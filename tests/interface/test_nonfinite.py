"""The message of a solve that cannot start."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl

T = np.arange(5.0) + 2


def onset(t, size, delay):
    return size * jnp.sqrt(t - delay)


def test_a_fit_names_the_parameter_and_the_point():
    fit = jl.curve_fit(onset, T[::-1], T, [1.0, 2.0])
    assert fit.status == jl.Status.NONFINITE
    assert "derivative of `model` in `delay` = 2 is" in fit.message
    assert "at point 4 (`xdata` = 2)." in fit.message
    assert "float64" not in fit.message
    assert pickle.loads(pickle.dumps(fit)).message == fit.message
    assert (
        "not finite at the start, at point 3 (`xdata` = 3), point 4"
        in jl.curve_fit(onset, T[::-1], T, [1.0, 3.5]).message
    )


@pytest.mark.slow
def test_float64_is_suggested_only_where_it_helps():
    def fit(start):
        return jl.curve_fit(lambda t, a, b: a * t / b, T, T, start)

    with jax.enable_x64(False):
        assert "`b` = 1e-30" in fit([1e-10, 1e-30]).message
        assert "finite in float64" in fit([1e-10, 1e-30]).message
        assert "float64" not in fit([1.0, 0.0]).message
    assert fit([1e-10, 1e-30]).status != jl.Status.NONFINITE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "words"),
    [
        (lambda: jl.minimize(lambda x: jnp.sqrt(x["a"]).sum(), {"a": [1.0, 0]}), "`x.a[1]` = 0"),
        (lambda: jl.root(lambda x: jnp.cbrt(x[::-1]) - 1, [1.0, 0.0]), "`x[1]` = 0"),
        (lambda: jl.least_squares(lambda x: jnp.cbrt(x[::-1]), [1.0, 0.0]), "at entry 0"),
        (lambda: jl.least_squares(lambda x: x, [1.0, np.nan]), "`x[1]` = nan"),
        (
            lambda: jl.curve_fit(lambda t, a: t - a, T, T, {"a": 2.5}, loss="poisson"),
            "`log(model)` is not finite at the start, at point 0 (`xdata` = 2).",
        ),
    ],
    ids=["minimize", "root", "least_squares", "start", "negative mean"],
)
def test_every_entry_point_names_the_place(solve, words):
    assert words in solve().message
