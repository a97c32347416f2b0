"""Seeded problems on which float32 leaves little room between the tolerance and rounding."""

import jax
import numpy as np

import jaxopt_lite as jl
from tests.constrained.quadrics import DEEP, assert_kkt, methods, random_convex, solve

newton_methods = methods(*DEEP, "filter-sqp")


def problems():
    rng = np.random.default_rng(1)
    unbounded = {"lower": np.full(3, -np.inf), "upper": np.full(3, np.inf)}
    return [random_convex(rng)._replace(**unbounded) for _ in range(30)]


def solve_single(p, method):
    with jax.enable_x64(False):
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
