"""Kinds of fault, across methods. The objectives share one compiled solve per method."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl

OBJECTIVES = {
    "rosenbrock": lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2,
    "bowl": lambda x, y: (x - 1) ** 2 + 3 * (y - 1) ** 2 + (x - 1) * (y - 1),
    "origin": lambda x, y: x * x + y * y,
    "quartic": lambda x, y: x**4 + y**4 + x * x * y * y,
    "steep": lambda x, y: jnp.cosh(x - 1) + jnp.cosh(y - 1),
    "weighted": lambda x, y: 1e16 * (x - 1) ** 2 + (y - 1) ** 2,
    "cancelling": lambda x, y: 3 * x * x - 6 * x + 3 + y * y * 0.7 - 1.4 * y + 0.7,
    "unused": lambda x, y: (x - 1) ** 2 + 1,
    "log": lambda x, y: x - jnp.log(x) + y - jnp.log(y),
    "once differentiable": lambda x, y: jnp.abs(x - 1) ** 1.5 + jnp.abs(y - 1) ** 1.5,
    "plane": lambda x, y: x + 2 * y,
    "cliff": lambda x, y: y * y - jnp.exp(x),
}
SOLVABLE = {
    "times 1e-12": ("rosenbrock", (-1.2, 1), {"factor": 1e-12}),
    "times 1e12": ("rosenbrock", (-1.2, 1), {"factor": 1e12}),
    "plus 1e6": ("rosenbrock", (-1.2, 1), {"offset": 1e6}),
    "mixed units": ("rosenbrock", (-1.2, 1), {"units": (1e-6, 1e6)}),
    "start at the solution": ("rosenbrock", (1, 1), {}),
    "solution at 1e-12": ("bowl", (1e12, 1e12), {"units": (1e-12, 1e-12)}),
    "tiny start": ("bowl", (1e-15, 2), {}),
    "zero at the start": ("origin", (1, 1), {"offset": -2}),
    "singular at zero": ("quartic", (1, 0.3), {}),
    "huge first gradient": ("steep", (60, 3), {}),
    "unequal weights": ("weighted", (3, 2), {}),
    "cancelling terms": ("cancelling", (1.0001, 1), {}),
    "unused variable": ("unused", (3, 1), {}),
    "NaN trial point": ("log", (10, 1e-6), {}),
    "no second derivative": ("once differentiable", (3, -0.4), {}),
}
SLOW = [("l-bfgs", "float64"), ("bfgs", "float32"), ("gradient-descent", "float32")]
SLOW += [(name, "float64") for name in ("newton", "newton-cg", "trust-steihaug", "sr1", "cg")]


every_method = pytest.mark.parametrize(
    ("method", "dtype"),
    [(None, "float32"), (None, "float64"), ("l-bfgs", "float32")]
    + [pytest.param(*pair, marks=pytest.mark.slow) for pair in SLOW],
    indirect=["dtype"],
)


@pytest.fixture
def solve(method, dtype):
    def solve(name, x0, factor=1, offset=0, units=(1, 1)):
        numbers = (np.asarray(value, dtype) for value in (x0, factor, offset, units))
        return compiled(method)(list(OBJECTIVES).index(name), *numbers)

    return solve


@cache
def compiled(method):
    @jax.jit
    def solve(index, x0, factor, offset, units):
        def fun(x):
            return factor * jax.lax.switch(index, list(OBJECTIVES.values()), *(x / units)) + offset

        return jl.minimize(fun, x0 * units, method=method)

    return solve


@every_method
@pytest.mark.rounding
def test_units_constants_and_starts_do_not_change_the_answer(solve):
    for fault, (name, x0, options) in SOLVABLE.items():
        result = solve(name, x0, **options)
        assert result.success, (fault, result.message)
        assert_allclose(
            np.asarray(result.x) / options.get("units", 1),
            0 if name in ("origin", "quartic") else 1,
            atol=3e-3 if result.x.dtype == np.float32 else 1e-6,
            err_msg=fault,
        )


@pytest.mark.parametrize("name", ["plane", "cliff"])
@every_method
@pytest.mark.rounding
def test_an_unbounded_objective_is_called_so(solve, name):
    result = solve(name, (1, 2))
    assert result.status == jl.Status.UNBOUNDED
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize(("name", "x0"), [("log", (-1, 1)), ("bowl", (np.inf, 1))])
@every_method
@pytest.mark.rounding
def test_a_nan_objective_or_infinite_start_ends_at_step_zero(solve, name, x0):
    result = solve(name, x0)
    assert (result.status, result.nit) == (jl.Status.NONFINITE, 0)


@pytest.mark.parametrize(
    "method", [None, "l-bfgs-b", pytest.param("trust-steihaug", marks=pytest.mark.slow)]
)
def test_bounds_are_met_exactly_and_never_crossed(method):
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return -x[0] + (x[2] - 1) ** 2 + x[3] - jnp.log(x[3]) + jnp.sqrt(x[4]) + (x[5] - x[2]) ** 2

    lower, upper = np.array([-1, -1, 0, 1e-6, 0, 3]), np.array([1, 1, np.inf, 10, 5, 3])
    result = jl.minimize(
        fun, np.array([1.0, 0, 0, 9, 2, 7]), lower=lower, upper=upper, method=method
    )
    assert result.success
    assert_allclose(result.x, [1, 0, 2, 1, 0, 3], rtol=1e-6)
    assert_allclose([result.multipliers.upper[0], result.multipliers.lower[5]], [1, 2], rtol=1e-6)
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))


def test_the_derivative_in_a_closed_over_parameter_respects_the_active_set():
    slope = jax.jit(jax.grad(lambda p, top: jl.minimize(lambda x: (x - p) ** 2, -1.0, upper=top).x))
    assert_allclose([slope(1.0, 10.0), slope(1.0, 0.0)], [1, 0])
