"""Kinds of fault, across the methods of `minimize_scalar`. Each table is one batch."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite import Status

OTHERS = ["golden", "bisection", "newton", "secant", "cubic"]
LOCAL = ["brent", *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]

# A function, a start, the bounds, and the minimiser or the status.
CASES = {
    "zero at the start": (lambda x: x**2 - 1, 1, -inf, inf, 0),
    "zero minimum at 0": (lambda x: x**2, 1, -inf, inf, 0),
    "start at the minimum": (lambda x: (x - 2) ** 2, 2, -inf, inf, 2),
    "start at a maximum": (lambda x: x**4 - 2 * x**2, 0, -0.5, inf, 1),
    "level first step": (lambda x: (x - 0.5) ** 2, 0, -inf, inf, 0.5),
    "NaN trial point": (lambda x: x - jnp.log(x), 9, -inf, inf, 1),
    "steep beside a bound": (lambda x: x - jnp.log(x), 9, 1e-6, 10, 1),
    "tiny minimiser": (lambda x: (x * 1e12 - 1) ** 2, 1e-9, 0, inf, 1e-12),
    "huge minimiser": (lambda x: (x / 1e12 + 1) ** 2, 0, -inf, inf, -1e12),
    "far and narrow": (lambda x: jnp.hypot(x - 1000, 1), 0, -inf, inf, 1000),
    "flat minimum": (lambda x: (x - 2) ** 4, 0, -inf, inf, 2),
    "cancellation": (lambda x: x**2 - 1.4 * x + 0.49, 3, -inf, inf, 0.7),
    "kink": (lambda x: jnp.abs(x - 0.3), 1, -inf, inf, 0.3),
    "start on a bound": (lambda x: (x - 1) ** 2, 0, 0, inf, 1),
    "start outside": (lambda x: (x - 1) ** 2, -5, 0, 3, 1),
    "minimum on a bound": (lambda x: x**1.5, 2, 1, 3, 1),
    "minimum on a bound at 0": (jnp.sqrt, 2, 0, inf, 0),
    "concave": (lambda x: -(x**2), 1, 0, 3, 3),
    "just inside a bound": (lambda x: (x - 1.003) ** 2, 2, 1, 3, 1.003),
    "equal bounds": (jnp.sin, 0, 1, 1, 1),
    "line": (lambda x: x, 0, -inf, inf, Status.UNBOUNDED),
    "slow fall": (lambda x: -jnp.log(x), 1, -inf, inf, Status.UNBOUNDED),
    "inflection": (lambda x: x**3, 1, -inf, inf, Status.UNBOUNDED),
    "pole": (lambda x: -1 / jnp.abs(x**2 - 2), 1, 0, 3, Status.UNBOUNDED),
    "no minimiser": (jnp.exp, 0, -inf, inf, Status.STALLED),
    "plateau": (lambda x: -jnp.exp(-(x**2)), 50, 40, 100, Status.STALLED),
    "edge of the domain": (lambda x: x + 0 * jnp.log(x - 1), 3, -inf, inf, Status.STALLED),
    "NaN objective": (lambda x: x * jnp.nan, 1, -inf, inf, Status.NONFINITE),
    "infinite start": (jnp.cos, inf, -inf, inf, Status.NONFINITE),
    "crossed bounds": (jnp.cos, 0, 1, -1, Status.INVALID_INPUT),
}


@pytest.mark.parametrize("method", LOCAL)
@pytest.mark.rounding
def test_the_right_point_or_status_in_any_units(method, dtype):
    def solve(row, units, x0, lower, upper):
        def fun(x):
            value = units * jnp.stack([case[0](x) for case in CASES.values()])[row]
            return jnp.where((x < lower) | (x > upper), -inf, value)  # would end as UNBOUNDED

        return jl.minimize_scalar(fun, x0=x0, lower=lower, upper=upper, method=method)

    numbers = np.array([case[1:4] for case in CASES.values()], dtype).T
    batch = jax.vmap(jax.vmap(solve, (None, 0, None, None, None)), (0, None, 0, 0, 0))
    results = jax.jit(batch)(np.arange(len(CASES)), np.array([1e-12, 1, 1e12], dtype), *numbers)
    accuracy, wrong = 6 * np.finfo(dtype).eps ** 0.5, []
    for (name, (*_, expected)), status, x in zip(
        CASES.items(), np.asarray(results.status), np.asarray(results.x), strict=True
    ):
        if isinstance(expected, Status):
            right = status == expected
        else:
            right = (status == 0) & (np.abs(x - expected) <= accuracy * (abs(expected) or 1))
        if not right.all():
            wrong.append(f"{name}: {status} {x}")
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("method", ["brent", "cubic", "lipschitz"])
def test_derivatives_respect_the_active_set(method):
    def solution(p, upper):
        return jl.minimize_scalar(lambda x: (x - p) ** 2, lower=-3.0, upper=upper, method=method).x

    slopes = jax.jit(jax.vmap(jax.grad(solution, (0, 1)), (None, 0)))(1.0, jnp.array([10.0, 0.0]))
    assert_allclose(slopes, np.eye(2))


# A function of `x` and `p`, and the derivatives of its minimiser and its minimum at `p` = 2.
SLOPES = {
    "kink": (lambda x, p: jnp.abs(x - p) + 0.1 * x**2, 1, 0.4),
    "crossing curves": (lambda x, p: jnp.maximum(p / x, x), 8**-0.5, 8**-0.5),
    "kink that stays": (lambda x, p: 3 * jnp.abs(x - 1.1) + (x - p) ** 2, 0, 1.8),
    "quantile": (lambda x, p: jnp.abs(x - p * jnp.array([0.3, 0.7, 2], x.dtype)).sum(), 0.7, 1.7),
    "smooth": (lambda x, p: jnp.exp(x) - p * x, 0.5, -np.log(2)),
    "slope that is all rounding": (lambda x, p: (x + 998) ** 2 + (x - 500 * p) ** 2, 250, 999e3),
    "infinite slope on a bound": (lambda x, p: p * jnp.sqrt(x) + p, 0, 1),
}


@pytest.mark.parametrize(
    "method", ["brent", *(pytest.param(m, marks=pytest.mark.slow) for m in ("cubic", "lipschitz"))]
)
@pytest.mark.rounding
def test_derivatives_at_a_kink_and_where_a_slope_is_infinite(method, dtype):
    def solve(p, row):
        def fun(x):
            return jax.lax.switch(row, [case[0] for case in SLOPES.values()], x, p)

        lower = jnp.where(row == 1, 0.5, 0).astype(dtype)
        result = jl.minimize_scalar(fun, lower=lower, upper=dtype.type(5), method=method)
        return jnp.stack([result.x, result.fun])

    def slopes(row):
        return jax.jacrev(solve)(dtype.type(2), row)

    found = jax.jit(lambda rows: jax.lax.map(slopes, rows))(np.arange(len(SLOPES)))
    expected, tol = [case[1:] for case in SLOPES.values()], np.finfo(dtype).eps ** 0.75
    assert_allclose(found, expected, rtol=2e-3, atol=10 * tol)


@pytest.mark.parametrize("method", ["brent", pytest.param("newton", marks=pytest.mark.slow)])
@pytest.mark.rounding
def test_a_default_start_where_the_function_is_not_finite_is_replaced(method, dtype):
    cases = [
        (lambda x: jnp.exp(x) - 3 * x, 0, 1e4, np.log(3)),
        (lambda x: jnp.cosh(x - 2), -1e3, 1e4, 2),
        (lambda x: x - 2 * jnp.log(x), -inf, inf, 2),
        (lambda x: -x - jnp.log(-5 - x), -inf, 3, -6),
        (lambda x: x - 100 * jnp.log(x - 600), 0, 1e3, 700),
        (lambda x: x * jnp.nan, 0, 1, np.nan),
    ]

    def solve(row, lower, upper):
        def fun(x):
            return jax.lax.switch(row, [case[0] for case in cases], x)

        return jl.minimize_scalar(fun, lower=lower, upper=upper, method=method)

    lower, upper, expected = np.array([case[1:] for case in cases], dtype).T
    results = jax.jit(jax.vmap(solve))(np.arange(len(cases)), lower, upper)
    assert results.status.tolist() == [Status.CONVERGED] * 5 + [Status.NONFINITE]
    assert_allclose(results.x[:-1], expected[:-1], rtol=2e-3)


def test_the_dtype_comes_from_the_bounds_where_there_is_no_start():
    result = jl.minimize_scalar(jnp.cos, lower=np.float32(0), upper=np.float32(6))
    chex.assert_type([result.x, result.fun], np.float32)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fun": lambda x: [x, x]}, "least_squares"),
        ({"x0": [1.0, 2.0]}, "`minimize`"),
        ({"lower": 1.0, "upper": 0.0}, "`lower`"),
        ({"lower": 0.0, "method": "lipschitz"}, "`upper`"),
        ({"method": "golden", "diff": "unroll"}, "implicit"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_a_remedy(arguments, message):
    with pytest.raises(ValueError, match=message):
        jl.minimize_scalar(**{"fun": jnp.sin} | arguments)


@pytest.mark.rounding
def test_a_slope_that_rounding_makes_jump_near_zero_is_no_kink(dtype):
    def best(shift, data, x0):
        def fun(x):
            return jnp.sum((x - data - shift) ** 2) - jnp.sum(data**2)

        result = jl.minimize_scalar(fun, x0=x0, method="secant")
        return result.x, result.success

    rng = np.random.default_rng(0)
    data, starts = rng.normal(size=(20_000, 3)), 10 ** rng.uniform(-10, -8, 20_000)
    starts *= np.sqrt(np.finfo(dtype).eps / np.finfo(float).eps)  # as near, in this precision
    data -= data.mean(axis=1, keepdims=True)
    slopes, success = jax.vmap(jax.grad(best, has_aux=True), (None, 0, 0))(0.0, data, starts)
    assert success.mean() > 0.99
    assert_allclose(slopes[success], 1, rtol=1e-7 if dtype == np.float64 else 1e-5)
