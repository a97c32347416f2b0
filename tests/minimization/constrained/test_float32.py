"""Seeded problems on which float32 leaves little room between the tolerance and rounding."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.minimization.constrained.quadrics import DEEP, assert_kkt, methods, random_convex, solve

pytestmark = pytest.mark.rounding
newton_methods = methods(*DEEP, "filter-sqp")


def problems():
    rng = np.random.default_rng(1)
    unbounded = {"lower": np.full(3, -np.inf), "upper": np.full(3, np.inf)}
    return [random_convex(rng)._replace(**unbounded) for _ in range(30)]


def solve_single(p, method):
    return solve(jax.tree.map(np.float32, p), method)


def assert_solved(p, method):
    assert_kkt(p, solve_single(p, method), accuracy=1e-3)


@newton_methods
def test_a_far_start_does_not_loosen_the_stopping_test(method):
    for p in problems():
        assert_solved(p._replace(x0=1e4 * p.x0), method)


@newton_methods
def test_multipliers_that_cancel_do_not_loosen_the_stopping_test(method):
    for p in problems():
        p.forms[[2, 4]] = 3.3 * p.forms[1], 0.7 * p.forms[3]
        assert_solved(p, method)


@newton_methods
def test_a_feasible_point_is_found_without_an_objective(method):
    for p in problems():
        p.forms[0] = 0
        assert_solved(p, method)


@newton_methods
def test_an_infeasible_problem_does_not_run_to_the_iteration_limit(method):
    for p in problems():
        p.forms[3, 3, 3] += 200
        assert solve_single(p, method).status == jl.Status.INFEASIBLE


@methods(*DEEP)
def test_the_centre_of_a_small_far_disc_does_not_pass_for_a_solution(method):
    for centre in np.float32([200, 4000]):  # the radius is near `sqrt(eps)` of these
        result = jl.minimize(
            lambda x, centre: (x[0] - centre - 2) ** 2 + (x[1] - centre) ** 2,
            np.full(2, centre + 0.1),
            (centre,),
            leq=lambda x, centre: ((x - centre) ** 2).sum() - 1,
            method=method,
        )
        assert result.success, result.message
        assert_allclose(result.x - centre, [1, 0], atol=1e-4 * centre)
