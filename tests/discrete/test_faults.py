"""Programs on which integer solvers are known to go wrong."""

import chex
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxopt_lite as jl
from jaxopt_lite import Status
from tests.discrete.programs import assert_agrees, padded, solve

inf = np.inf

PROGRAMS = {
    "infeasible box": (padded([1, 1], [[1, 1]], [-1], upper=2), inf),
    "no whole number between the bounds": (padded([1], lower=0.2, upper=0.8), inf),
    "parity, without bounds": (padded([1, 1], A_eq=[[2, -2]], b_eq=[1], lower=-inf), inf),
    "unbounded relaxation, no whole point": (
        padded([-1, 0, 0], [[0, 3, 2], [0, -3, -2.5]], [1.5, -0.5]),
        inf,
    ),
    "unbounded": (padded([-1, -1], A_eq=[[3, -2]], b_eq=[1]), -inf),
    "unbounded in a continuous variable": (padded([1, -1], integrality=[1, 0]), -inf),
    "free integers": (padded([1, 1], [[-2, -1], [-1, -3]], [7.5, 4.5], lower=-inf), -3),
    "no cost": (padded([0, 0, 0], A_eq=[[6, 10, 15]], b_eq=[31]), 0),
    "no cost, and just out of reach": (padded([0, 0, 0], A_eq=[[6, 10, 15]], b_eq=[29]), inf),
    "optimum of 0 by cancellation": (padded([0.3, -0.1], [[-3, 1]], [0.5], upper=9, lower=1), 0),
    "tenths that add up only nearly": (padded([1, 2], A_eq=[[0.1, 0.2]], b_eq=[0.3]), 3),
    "a bound that rounding left short": (padded([-1], upper=0.3 / 0.1), -3),
    "zero, repeated and absent rows": (
        padded(
            [-1, -1], [[0, 0], [2, 3], [2, 3], [1, 1]], [0, 7.5, 7.5, inf], [[1, -1]] * 2, [1] * 2
        ),
        -3,
    ),
    "a zero row that cannot hold": (padded([1], [[0]], [-1]), inf),
    "remote bounds": (padded([-1, -2], [[2, 3], [-1, 1]], [12.5, 1.5], lower=-1e9, upper=1e9), -7),
    "large integers": (padded([-1, -1], [[2, 0], [0, 3]], [2_000_001, 1_000_000]), -1_333_333),
    "tiny costs": (padded([-5e-12, -4e-12], [[6, 4], [1, 2]], [24, 6]), -20e-12),
    "costs far apart": (padded([1e6, -1, -1.5], [[-9, 2, 3]], [5.5], upper=[1, 9, 9]), -2.5),
    "a big M that a sliver would open": (
        padded([-1, 10], [[1, -1e7]], [0], integrality=[0, 1], upper=[5, 1]),
        0,
    ),
    "degenerate enough to cycle": (
        padded(
            [-10, 57, 9, 24],
            [[0.5, -5.5, -2.5, 9], [0.5, -1.5, -0.5, 1], [1, 0, 0, 0]],
            [0, 0, 1.5],
        ),
        -1,
    ),
}

SOLVED_BY_ROUNDING = {
    "tenths that add up only nearly",
    "a bound that rounding left short",
    "zero, repeated and absent rows",
    "large integers",
    "a big M that a sliver would open",
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.rounding
def test_hard_programs_get_the_true_verdict(name, dtype):
    program, optimum = PROGRAMS[name]
    result = solve(program, dtype)
    assert_agrees(program, result, optimum)
    assert np.isinf(optimum) or result.fun == pytest.approx(optimum, 1e-6, 0 if optimum else 1e-6)


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.rounding
def test_rounding_claims_nothing_false_of_hard_programs(name):
    program, optimum = PROGRAMS[name]
    result = solve(program, np.float32, method="round")
    assert result.mip_dual_bound <= optimum + (1e-6 if np.isfinite(optimum) else 0)
    assert result.success or name not in SOLVED_BY_ROUNDING
    assert not result.success or (np.isfinite(optimum) and result.violation <= 1e-6)
    assert result.status != Status.UNBOUNDED or optimum == -inf


def test_an_endless_search_ends_without_a_claim():
    """The first variable would have to be both odd and even."""
    program = padded([0, 0, 0], A_eq=[[1, -2, 0], [1, 0, -2]], b_eq=[1, 0])
    result = solve(program, np.float32)
    assert result.status == Status.STALLED
    assert "`capacity`" in result.message
    assert solve(program | {"b_eq": 2 * program["b_eq"]}, np.float32).success


@pytest.mark.parametrize(("big", "least_solved"), [(1e2, 20), (1e6, 10)])
@pytest.mark.rounding
def test_a_big_m_beside_its_limit_excuses_only_the_last_digit(big, least_solved):
    """Three jobs share a machine, and each binary variable says which of a pair goes first."""
    rng, solved = np.random.default_rng(0), 0
    for times, weights in rng.uniform(0.5, 3, (20, 2, 3)):
        rows, limits = np.zeros((6, 6)), np.zeros(6)
        for k, (i, j) in enumerate([(0, 1), (0, 2), (1, 2)]):
            rows[k, [i, j, 3 + k]], limits[k] = (1, -1, big), big - times[i]
            rows[3 + k, [j, i, 3 + k]], limits[3 + k] = (1, -1, -big), -times[j]
        kinds, upper = np.repeat([[0, 1], [inf, 1]], 3, axis=1)
        program = padded(np.pad(weights, (0, 3)), rows, limits, integrality=kinds, upper=upper)
        result = solve(program, np.float32)
        assert result.status in (Status.CONVERGED, Status.STALLED)
        assert not result.success or np.max(rows @ result.x[:6] - limits) <= 3e-7 * big
        solved += result.success
    assert solved >= least_solved


@pytest.mark.slow
def test_a_float32_program_without_rows_is_solved_in_float32():
    result = jl.milp(np.float32([1, -1, -1]), integrality=[1, 1, 0], lower=-1.5, upper=2.5)
    assert result.success
    chex.assert_type([result.x, result.mip_gap], np.float32)
    assert_array_equal(result.x, [-1, 2, 2.5])
    assert_array_equal(result.multipliers.upper, [0, 0, 1])


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"integrality": None}, "integrality"),
        ({"integrality": [1, 0, 1]}, "integrality"),
        ({"integrality": [1, 2]}, "integrality"),
        ({"integrality": 1, "lower": 2, "upper": 1}, "lower"),
        ({"integrality": 1, "A_ub": [[1, np.nan]], "b_ub": [1]}, "A_ub"),
        ({"integrality": 1, "method": "simplex"}, "method"),
    ],
)
def test_bad_input_is_named(arguments, name):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        jl.milp([1, 1], **arguments)


@pytest.mark.parametrize("capacity", [1, 2.5, 10**9])
def test_a_store_that_cannot_be_built_is_refused(capacity):
    with pytest.raises(ValueError, match="`capacity`"):
        solve(padded([1]), np.float32, method=jl.BranchAndBound(capacity))
