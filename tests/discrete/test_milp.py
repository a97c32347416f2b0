"""`milp` against textbook answers, SciPy and enumeration."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from benchmarks.sets import miplib
from jaxopt_lite import Status
from tests.data import needs
from tests.discrete import programs
from tests.discrete.programs import assert_agrees, assert_feasible, padded, solve

TEXTBOOK = padded([-3, -1.5], [[-0.5, 1], [5, 1], [0.5, 1]], [5, 45, 10])


def test_textbook_program_in_integers_and_relaxed(dtype):
    result = solve(TEXTBOOK, dtype)
    assert result.success
    assert (*result.x[:2], result.fun, result.mip_dual_bound) == (8, 5, -31.5, -31.5)
    assert result.mip_gap == result.optimality == result.violation == 0
    relaxed = solve(TEXTBOOK | {"integrality": np.zeros(8)}, dtype)
    assert (relaxed.success, relaxed.nfev) == (True, 1)
    assert_allclose([*relaxed.x[:2], relaxed.fun], [70 / 9, 55 / 9, -32.5], rtol=1e-6)


def test_rounding_the_textbook_program_says_that_its_point_is_infeasible():
    result = solve(TEXTBOOK, np.float32, method="round")
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert (*result.x[:2], result.violation) == (8, 6, 1)
    assert_allclose(result.mip_dual_bound, -32.5, rtol=1e-5)


@pytest.mark.rounding
def test_agrees_with_scipy_on_200_programs_of_whole_numbers(dtype):
    optima = []
    for seed in range(200):
        program = programs.whole(np.random.default_rng(seed))
        optima.append(programs.reference(program))
        assert_agrees(program, solve(program, dtype), optima[-1])
    assert 20 < np.isinf(optima).sum() < 150


@pytest.mark.slow
@pytest.mark.rounding
def test_agrees_with_scipy_on_real_data_in_any_units(dtype):
    optima = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        program = programs.real(rng)
        optima.append(programs.reference(program))
        for posed in program, programs.in_other_units(program, rng, 3):
            assert_agrees(posed, solve(posed, dtype), optima[-1])
    assert {np.inf, -np.inf} < set(optima)


@pytest.mark.parametrize("draw", [programs.fixed_charge, programs.knapsack])
@pytest.mark.rounding
def test_large_entries_excuse_no_violation(draw, dtype):
    for seed in range(35, 60):
        program = draw(np.random.default_rng(seed))
        assert_agrees(program, solve(program, dtype), programs.by_enumeration(program))


@pytest.mark.rounding
def test_a_huge_m_is_solved_in_float64_and_brings_no_false_claim_in_float32(dtype):
    for seed in range(12):
        program = programs.fixed_charge(np.random.default_rng(seed))
        optimum = programs.by_enumeration(program)
        assert_agrees(program, solve(program, dtype), optimum)  # with the M that it was drawn with
        program["A_ub"][:4, 4:] = -1e12 * np.eye(4)
        result = solve(program, dtype)
        if dtype == np.float32 and result.status == Status.STALLED:
            assert result.mip_dual_bound <= optimum * (1 + 1e-6)
        else:
            assert_agrees(program, result, optimum)


def test_rounding_succeeds_only_at_a_feasible_point_and_brackets_the_optimum():
    outcomes = set()
    for seed in range(100):
        program = programs.whole(np.random.default_rng(seed))
        result, optimum = solve(program, np.float32, method="round"), programs.reference(program)
        outcomes.add(int(result.status))
        assert result.mip_dual_bound <= optimum + 1e-4
        if result.success:
            assert_feasible(program, result.x, 2e-5)
            assert result.fun >= optimum - 1e-4
        else:
            assert result.violation > 0
    assert outcomes == {Status.CONVERGED, Status.INFEASIBLE}


def test_rounding_solves_for_the_continuous_variables_again_and_honours_a_gap():
    program = padded([1, 3], [[-1, -1]], [-2.4], integrality=[1, 0])
    result = solve(program, np.float32, method="round")
    assert result.success
    assert_allclose([*result.x[:2], result.mip_gap], [2, 0.4, 0.25], rtol=1e-4)
    assert solve(program, np.float32, method="round", tol=0.1).status == Status.STALLED


def test_a_loose_gap_stops_early_with_a_true_bound():
    nodes = np.zeros(2)
    for seed in range(30):
        program = programs.knapsack(np.random.default_rng(seed))
        loose, exact = solve(program, np.float32, tol=0.2), solve(program, np.float32)
        assert loose.success
        assert loose.mip_dual_bound <= exact.fun <= loose.fun
        assert_allclose(loose.mip_gap, loose.mip_dual_bound / loose.fun - 1, atol=1e-6)
        assert loose.mip_gap <= 0.2
        nodes += loose.nfev, exact.nfev
    assert nodes[0] < nodes[1] / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"maxiter": 6}, Status.MAX_ITERATIONS),
        ({"method": jl.BranchAndBound(capacity=2)}, Status.STALLED),
    ],
)
def test_running_out_gives_the_best_point_and_a_true_gap_but_no_success(options, status):
    cut_short = 0
    for seed in range(40):
        program = programs.knapsack(np.random.default_rng(seed))
        result, optimum = solve(program, np.float32, **options), programs.by_enumeration(program)
        assert result.mip_dual_bound <= optimum
        if result.success:
            assert result.fun == optimum
            continue
        assert result.status == status
        if np.isfinite(result.mip_gap):
            cut_short += 1
            assert_feasible(program, result.x, 0)
            assert_allclose(result.mip_gap, result.mip_dual_bound / result.fun - 1, atol=1e-6)
            assert result.mip_gap > 0
    assert cut_short > 10
    assert solve(padded([-1], upper=2.5), np.float32, **options).success  # needs no branching


@pytest.mark.slow
def test_derivatives_and_multipliers_are_those_with_the_integers_held():
    def chosen(data, names=("c", "A_ub", "b_ub", "upper")):
        return {name: data[name] for name in names}

    @jax.jit
    def slopes(moving, program):
        return jax.grad(lambda moving: jl.milp(**program | moving).fun)(moving)

    rng = np.random.default_rng(0)
    for seed in range(10):
        program = programs.fixed_charge(np.random.default_rng(seed))
        result, slope = solve(program, np.float64), slopes(chosen(program), program)
        assert result.success == np.isfinite(programs.by_enumeration(program))
        if not result.success:
            assert not any(np.any(part) for part in slope.values())
            continue
        assert_allclose(slope["c"], result.x, atol=1e-9)
        assert_array_equal(slope["upper"][4:], 0)
        assert_allclose(slope["b_ub"][4:], -result.multipliers.leq[4:], atol=1e-9)
        assert_allclose(
            slope["A_ub"][4:], np.outer(result.multipliers.leq[4:], result.x), atol=1e-9
        )
        shift = 1e-5 * np.pad(rng.normal(size=2), (4, 0))
        ends = [
            programs.by_enumeration(program | {"b_ub": program["b_ub"] + sign * shift})
            for sign in (1, -1)
        ]
        assert_allclose(2 * slope["b_ub"] @ shift, ends[0] - ends[1], rtol=1e-5)


@needs("miplib")
@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", ["flugpl", "stein27", "p0201"])
def test_proves_miplib_problems_optimal(name):
    program = miplib.load(name)
    result = jl.milp(**program.data)
    assert result.success
    assert miplib.is_solved(program, result)
