"""Textbook programs with known answers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from jaxopt_lite import Status
from tests.convex.programs import METHODS

LINEAR = ["interior-point", "simplex", jl.InteriorPoint(rule="path-following")]
FARM = jl.lp.Program([-100, -250], [[1, 1], [40, 120], [6, 12]], [40, 2400, 312])
DIET = jl.lp.Program([10, 7], [[-20, -20], [-15, -3], [-5, -10]], [-600, -150, -200])
RELAXED = jl.lp.Program([-3, -1.5], [[-0.5, 1], [5, 1], [0.5, 1]], [5, 45, 10])
CYCLING = jl.lp.Program(
    [-10, 57, 9, 24], [[0.5, -5.5, -2.5, 9], [0.5, -1.5, -0.5, 1], [1, 0, 0, 0]], [0, 0, 1]
)
SPRING = {"P": [[2, -3], [-3, 20]], "q": [0, 0], "A_ub": [[-2, -1], [-1, -1]], "b_ub": [-4, 5]}


@pytest.mark.parametrize("method", LINEAR, ids=str)
def test_linear_programs_have_their_known_solutions_and_multipliers(method):
    for program, x, value, multipliers in [
        (FARM, [30, 10], -5500, [25, 1.875, 0]),
        (DIET, [5, 25], 225, [5 / 16, 1 / 4, 0]),
        (RELAXED, [70 / 9, 55 / 9], -32.5, [0, 0.5, 1]),
    ]:
        result = program.solve(method=method)
        assert result.success
        assert_allclose([*result.x, result.fun], [*x, value], rtol=1e-12)
        assert_allclose(result.multipliers.leq, multipliers, atol=1e-10)
    assert FARM._replace(b_ub=[40, 0, 312]).solve(method=method).success
    assert FARM._replace(b_ub=[40, -1e-3, 312]).solve(method=method).status == Status.INFEASIBLE


def test_the_farm_keeps_its_basis_within_the_range_and_no_further():
    assert_allclose(jl.lp.ranging(FARM).b_ub[1] - 2400, [-800, 160])
    for change, same in [(-801, False), (-799, True), (159, True), (161, False)]:
        result = FARM._replace(b_ub=[40, 2400 + change, 312]).solve(method="simplex")
        assert (result.basis.tolist() == [0, 1, 4]) == same


def test_a_new_food_is_too_dear_by_an_eighth():
    assert_allclose(jl.lp.reduced_cost(DIET.solve(), 12, [-30, -10, -10]), 1 / 8)


def test_dantzigs_rule_alone_cycles():
    result = CYCLING.solve(method=jl.Simplex(rule="dantzig", anticycling=False))
    assert result.status == Status.MAX_ITERATIONS
    assert_array_equal(result.x, 0)


@pytest.mark.parametrize("rule", ["dantzig", "bland"])
def test_blands_rule_breaks_the_cycle(rule):
    result = CYCLING.solve(method=jl.Simplex(rule=rule, anticycling=rule == "dantzig"))
    assert result.success
    assert_allclose([*result.x, result.fun], [1, 0, 1, 0, -1], atol=1e-12)


@pytest.mark.slow
def test_dantzigs_rule_visits_every_corner_of_the_klee_minty_cube():
    rows = [[1, 0, 0], [20, 1, 0], [200, 20, 1]]
    method = jl.Simplex(rule="dantzig")
    result = jl.linprog([-100, -10, -1], rows, [1, 100, 10000], method=method, history=True)
    assert result.nit == 7
    assert_allclose(-result.history.fun[:8], [0, 100, 900, 1000, 9000, 9100, 9900, 10000])


@pytest.mark.parametrize("method", [method for entry, method in METHODS if entry == "quadprog"])
def test_the_quadratic_program_has_its_known_solution(method):
    result = jl.quadprog(**SPRING, lower=-5, upper=5, method=method)
    assert result.success
    found = [*result.x, result.fun, *result.multipliers.leq]
    assert_allclose(47 * np.array(found), [86, 16, 124, 62, 0], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["interior-point", "active-set", "primal-dual-active-set"])
def test_a_good_warm_start_ends_at_once_and_a_bad_one_does_no_harm(method):
    starts = np.array([[2, 0], [-5, -5], [9, -14], [1e6, 1e6]])
    results = jax.vmap(lambda x0: jl.quadprog(**SPRING, lower=-5, upper=5, x0=x0, method=method))(
        starts.astype(float)
    )
    assert results.success.all()
    assert_allclose(47 * results.x, [[86, 16]] * 4, rtol=1e-8)
    assert results.nit[0] <= (method == "primal-dual-active-set")


def test_equalities_alone_take_one_kkt_solve():
    result = jl.quadprog(np.diag([1, 2, 0]), [0, 0, 1], A_eq=[[1, 1, 1]], b_eq=[3])
    assert result.success
    assert result.nfev == 1
    assert_allclose([*result.x, *result.multipliers.eq], [1, 0.5, 1.5, -1])
