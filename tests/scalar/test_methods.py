"""What sets each method of `minimize_scalar` apart."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.derivatives.test_automatic import looped_cube, reverse_cube


def well(x, a=2.0):
    return jnp.exp(x) - a * x


def test_golden_section_shrinks_the_bracket_by_0_618():
    seen = []

    def recorded(x):
        seen.append(x)
        return math.exp(x) - 2 * x

    boxed = jl.derivatives.black_box(recorded, output=0.0)
    best = jl.minimize_scalar(boxed, lower=0.0, upper=2.0, method="golden").x.item()
    widths = []
    for count in range(2, 20):
        points = np.unique([0.0, 2.0, *seen[:count]])
        k = np.argmin(np.exp(points[1:-1]) - 2 * points[1:-1]) + 1
        widths.append(points[k + 1] - points[k - 1])
    assert_allclose(np.divide(widths[1:], widths[:-1]), 0.618034, rtol=1e-5)
    assert_allclose(best, np.log(2), rtol=1e-7)


def test_bisection_halves_the_bracket():
    result = jl.minimize_scalar(well, lower=0.0, upper=2.0, method="bisection", history=True)
    widths = (result.history.optimality * result.history.x)[2:20]
    assert_allclose(widths[1:] / widths[:-1], 0.5, rtol=1e-4)


@pytest.mark.parametrize(("method", "order"), [("newton", 2), ("secant", 1.618), ("cubic", 2)])
def test_order_of_convergence(method, order):
    result = jl.minimize_scalar(well, x0=2.0, method=method, history=True)
    errors = np.abs(np.asarray(result.history.x) - np.log(2))
    errors = np.unique(errors[errors > 1e-13])[::-1]
    assert_allclose(jl.diagnostics.convergence_order(errors), order, atol=0.3)
    assert_allclose(result.x, np.log(2), rtol=2e-12)


def test_brent_needs_about_as_few_values_as_scipy():
    slopes = np.geomspace(0.2, 50, 20)
    results = jax.vmap(lambda a: jl.minimize_scalar(well, (a,), lower=-3.0, upper=5.0))(slopes)
    theirs = sum(
        scipy.optimize.fminbound(
            lambda x, a: np.exp(x) - a * x, -3, 5, (a,), 1e-9, full_output=True
        )[3]
        for a in slopes
    )
    assert_allclose(results.x, np.log(slopes), atol=1e-7)
    assert results.nfev.sum() <= 1.15 * theirs


@pytest.mark.parametrize("method", ["brent", "cubic"])
@pytest.mark.slow
def test_ends_at_a_local_minimum_below_the_start_among_many(method):
    def waves(x, phase):
        return jnp.sin(5 * x + phase) + jnp.sin(13 * x) / 2 + x**2 / 10

    phases, starts = np.random.default_rng(0).uniform(-6, 6, (2, 200))
    results = jax.vmap(lambda p, x0: jl.minimize_scalar(waves, (p,), x0=x0, method=method))(
        phases, starts
    )
    assert results.success.all()
    assert np.all(results.fun <= waves(starts, phases))
    for shift in (-1e-5, 1e-5):
        assert np.all(results.fun < waves(results.x + shift, phases))


def test_lipschitz_textbook_example(dtype):
    method = jl.Lipschitz(constant=2)
    result = jl.minimize_scalar(lambda x: (x - 0.1) ** 2, lower=0, upper=1, method=method)
    assert result.success
    assert_allclose(result.x, 0.1, rtol=1e-5)


@pytest.mark.parametrize("constant", [12.0, None])
@pytest.mark.slow
def test_lipschitz_finds_the_global_minimum_of_random_waves(constant):
    def waves(x, phases):
        return sum(jnp.sin(k * x + phases[i]) * 4 / k for i, k in enumerate((3, 7, 17)))

    def solve(phases):
        return jl.minimize_scalar(
            waves, (phases,), lower=0.0, upper=4.0, method=jl.Lipschitz(constant)
        )

    phases = np.random.default_rng(0).uniform(0, 6, (20, 3))
    results = jax.vmap(solve)(phases)
    sampled = jax.vmap(lambda p: waves(np.linspace(0, 4, 20_001), p).min())(phases)
    assert results.success.all()
    assert np.all(results.fun <= sampled + 1e-4 * 12 * 4)


@pytest.mark.parametrize(
    ("method", "status"),
    [
        (jl.Lipschitz(0.1), jl.Status.INVALID_INPUT),
        (jl.Lipschitz(1e3, capacity=65), jl.Status.STALLED),
    ],
)
@pytest.mark.slow
def test_lipschitz_certifies_nothing_with_a_false_constant_or_a_full_store(method, status):
    assert jl.minimize_scalar(jnp.sin, lower=0.0, upper=5.0, method=method).status == status


@pytest.mark.parametrize("cube", [looped_cube, reverse_cube])
@pytest.mark.slow
def test_functions_with_one_mode_are_solved_and_differentiated(cube):
    def solution(a):
        return jl.minimize_scalar(lambda x: cube(x) - 3 * a * x, lower=0.0, method="newton").x

    assert_allclose(jax.jit(jax.value_and_grad(solution))(4.0), [2, 0.25])


@pytest.mark.parametrize("method", ["brent", "newton"])
@pytest.mark.slow
def test_a_black_box_is_never_called_outside_its_bounds(method):
    boxed = jl.derivatives.black_box(lambda x: math.sqrt(x - 2) + x, lower=2.0, upper=3.0)
    result = jl.minimize_scalar(boxed, lower=2.0, upper=3.0, method=method)
    assert result.success
    assert result.x == 2
