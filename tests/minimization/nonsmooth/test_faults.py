"""The kinds of fault, across methods. One switch holds all the problems, to compile once."""

from functools import cache
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_lite as jl

pytestmark = pytest.mark.rounding
INF = np.inf


class Case(NamedTuple):
    fun: object
    start: tuple
    solution: tuple | None = None
    lower: float = -INF
    upper: float = INF


def fenced(x):
    """Outside [0, 2] it is a deep hole, where one evaluation would show."""
    return jnp.where(jnp.any((x < 0) | (x > 2)), -1e9, (x[0] - 3) ** 2 + (x[1] - x[0] / 2) ** 2)


SMOOTH = {
    "zero at the start": Case(lambda x: x @ x - 2, (1, 1), (0, 0)),
    "terms that cancel": Case(lambda x: jnp.sum(jnp.exp(x) - x - 1), (1, -2), (0, 0)),
    "tiny units": Case(lambda x: jnp.sum((x / 1e-12 - 1) ** 2), (3e-12, 2e-12), (1e-12, 1e-12), 0),
    "NaN trial": Case(lambda x: jnp.sum(x - jnp.log(x)), (9, 30), (1, 1)),
    "start on a bound": Case(lambda x: jnp.sum((x - 1) ** 2), (0, 0), (1, 1), 0),
    "unused variable": Case(lambda x: -x[0], (1, 0), (1, 0), -1, 1),
    "start outside": Case(fenced, (5, -1), (2, 1), 0, 2),
    "offset": Case(lambda x: jnp.sum(jnp.cosh(x - 1e4)), (1e4 + 3, 1e4 - 2), (1e4, 1e4)),
}
KINKED = {
    "corner at zero": Case(lambda x: abs(x[0]) + 2 * abs(x[1]), (1, 3), (0, 0)),
    "crease": Case(
        lambda x: 3 * abs(x[0] - x[1]) + (x[0] - 1) ** 2 + (x[1] - 2) ** 2, (5, -3), (1.5, 1.5)
    ),
    "far solution": Case(lambda x: abs(x[0] - 1e5) + abs(x[1] + 2e5), (1, 1), (1e5, -2e5)),
    "warm start": Case(lambda x: abs(x[0] - 1) + (x[1] - 2) ** 2, (1, 2.0000002), (1, 2)),
}
HARD = {
    "steep walls": Case(lambda x: 1e4 * abs(x[0] - 1) + abs(x[1] - 5), (2, 1), (1, 5)),
    "mixed units": Case(
        lambda x: (x[0] / 1e-2 - 1) ** 2 + (x[1] / 6e7 - 1) ** 2, (2e-2, 1e7), (1e-2, 6e7)
    ),
    "mild units": Case(lambda x: (x[0] / 2 - 1) ** 2 + (x[1] / 6 - 1) ** 2, (4, 1), (2, 6)),
}
UNSOLVABLE = {
    "slope": Case(lambda x: -x[0] - x[1], (1, 1)),
    "endless valley": Case(lambda x: (x[0] - x[1]) ** 2 - x[0], (1, 1)),
    "infinite start": Case(lambda x: x @ x, (INF, 1)),
    "NaN at the start": Case(lambda x: jnp.sum(jnp.log(x)), (-1, 1)),
}
CASES = SMOOTH | KINKED | HARD | UNSOLVABLE


@cache
def solver(method):
    def solve(index, x0, lower, upper):
        def fun(x):
            return lax.switch(index, [case.fun for case in CASES.values()], x)

        return jl.minimize(fun, x0, lower=lower, upper=upper, method=method)

    return jax.jit(solve)


def solve(method, name):
    case, single = CASES[name], np.float32
    return solver(method)(
        list(CASES).index(name), *map(single, (case.start, case.lower, case.upper))
    )


def assert_at_solution(result, name):
    solution = CASES[name].solution
    chex.assert_type(result.x, np.float32)
    assert_allclose(result.x, solution, rtol=3e-3, atol=0 if all(solution) else 1e-3)


@pytest.fixture(
    params=[
        "proximal-gradient",
        "proximal-point",
        pytest.param("subgradient", marks=pytest.mark.slow),
        pytest.param("tikhonov", marks=pytest.mark.slow),
    ]
)
def method(request):
    return request.param


@pytest.mark.parametrize("name", SMOOTH | KINKED)
def test_a_problem_within_the_methods_reach_is_solved_and_no_other_passes(method, name):
    result = solve(method, name)
    if method != "proximal-gradient" or name in SMOOTH:
        assert result.success, result.message
    if result.success:
        assert_at_solution(result, name)


@pytest.mark.parametrize("name", HARD)
def test_a_stall_is_no_success_and_returns_a_point_no_worse_than_the_start(method, name):
    result = solve(method, name)
    assert result.fun <= (1 + 1e-6) * HARD[name].fun(HARD[name].start)
    assert result.success or name != "mild units"
    if result.success:
        assert_at_solution(result, name)


def test_x64_does_not_widen_a_float32_solve(method):
    with jax.enable_x64(True):
        chex.assert_type(jax.eval_shape(lambda: solve(method, "crease")).x, np.float32)


def test_an_endless_descent_is_no_success(method):
    assert solve(method, "slope").status == jl.Status.UNBOUNDED
    assert not solve(method, "endless valley").success


@pytest.mark.parametrize("name", ["infinite start", "NaN at the start"])
def test_a_start_that_is_not_finite_ends_at_once(method, name):
    result = solve(method, name)
    assert (result.status, result.nit) == (jl.Status.NONFINITE, 0)
