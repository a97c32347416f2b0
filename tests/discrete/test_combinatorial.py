"""Exhaustive search, assignment, transportation and Johnson's schedule."""

from itertools import permutations

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxopt_lite as jl
from jaxopt_lite import Status
from jaxopt_lite.discrete import assignment, exhaustive, johnson, transportation
from tests.compilations import count_compilations


def test_exhaustive_search_matches_a_template_by_integer_offsets():
    image = np.random.default_rng(0).random((45, 40))  # more offsets than one chunk holds

    def misfit(at, template):
        patch = jax.lax.dynamic_slice(image, (at["row"], at["column"]), template.shape)
        return jnp.sum((patch - template) ** 2)

    offsets = {"row": range(41), "column": range(36)}
    for row, column in (0, 0), (17, 9), (40, 35):
        result = exhaustive(misfit, offsets, image[row : row + 5, column : column + 5])
        assert (result.x, result.fun) == ({"row": row, "column": column}, 0)
        assert result.success
        assert result.nfev == 41 * 36


def test_exhaustive_search_skips_nan_takes_the_first_tie_and_says_when_nothing_is_left():
    nan, inf = np.nan, np.inf
    tables = np.full((5, 2500), nan)
    tables[0, [1500, 1700, 2499]] = 2, 1, 1
    tables[1, 2000], tables[3, [3, 2400]], tables[4, [5, 2400]] = inf, (1, -inf), (1, inf)
    results = jax.vmap(lambda table: exhaustive(lambda x: table[x[0]], [range(2500)]))(tables)
    assert_array_equal(results.x[:, 0], [1700, 2000, 0, 2400, 5])
    assert [Status(int(status)).name for status in results.status] == [
        *("CONVERGED", "INFEASIBLE", "NONFINITE", "UNBOUNDED", "CONVERGED")
    ]


def test_exhaustive_search_differentiates_at_its_point_and_a_bad_lane_adds_nothing():
    choices = [[0.0, 1.0, 2.0], [0.5, 3.0]]

    def total(shift):
        def least(target):
            return exhaustive(lambda x: jnp.sum((x - target - shift) ** 2), choices).fun

        return jax.vmap(least)(jnp.array([1.2, np.nan])).sum()

    assert_allclose(jax.grad(total)(0.0), 2 * (0.2 + 0.7))


def test_exhaustive_search_compiles_once_and_sees_new_data():
    def nearest(target):
        return exhaustive(lambda x: jnp.abs(x[0] - target), [range(-3, 9, 2)]).x[0]

    assert nearest(4.6) == 5
    with count_compilations() as compilations:
        found = nearest(-0.7)
    assert not compilations
    assert found == -1


@pytest.mark.parametrize(
    ("choices", "size"),
    [
        ([range(100)] * 6, "1,000,000,000,000"),
        ([range(10**20)], "100,000,000,000,000,000,000"),
        ([[0, 1]] * 20_000, "about 1e6021"),
    ],
)
def test_too_large_a_search_is_refused_with_its_size(choices, size):
    with pytest.raises(ValueError, match=f"`choices` has {size} combinations"):
        exhaustive(lambda x: pytest.fail("the function was called"), choices)


def test_too_large_a_vertex_enumeration_is_refused_with_its_size():
    with pytest.raises(ValueError, match="137,846,528,820 sets of active rows"):
        jl.lp.vertices(jl.lp.Program(np.ones(20), upper=1))


@pytest.mark.parametrize(
    ("cost", "vogel", "optimum"),
    [([[2, 4, 7], [6, 10, 12], [9, 8, 3]], 13, 13), ([[1, 2, 7], [9, 6, 5], [4, 8, 3]], 11, 10)],
)
def test_textbook_assignments(cost, vogel, optimum):
    assert assignment(cost, method="vogel").fun == vogel
    assert assignment(cost).fun == optimum


@pytest.mark.parametrize(("shape", "maximize"), [((4, 6), False), ((5, 3), True)])
def test_assignment_agrees_with_scipy_with_forbidden_pairs(shape, maximize, dtype):
    rng, sign = np.random.default_rng(0), -1 if maximize else 1
    for _ in range(100):
        cost = (rng.normal(size=shape) * 10.0 ** rng.integers(-9, 9)).astype(dtype)
        cost[rng.random(shape) < rng.choice([0, 0.6])] = sign * np.inf
        result = assignment(cost, maximize=maximize)
        try:
            rows, columns = optimize.linear_sum_assignment(cost, maximize)
        except ValueError:
            assert (result.status, result.success) == (Status.INFEASIBLE, False)
        else:
            assert result.success
            chex.assert_type(result.fun, dtype)
            assert_array_equal((result.rows, result.columns), (rows, columns))


def test_vogel_pairs_each_line_once_and_never_claims_infeasibility():
    rng = np.random.default_rng(1)
    costs = np.where(rng.random((200, 5, 4)) < 0.4, np.inf, rng.integers(0, 9, (200, 5, 4)))
    results = jax.vmap(lambda cost: assignment(cost, method="vogel"))(costs)
    assert np.all(np.diff(results.rows) > 0)
    assert np.all(np.sort(results.columns) == np.arange(4))
    assert_array_equal(results.success, np.isfinite(results.fun))
    assert set(results.status.tolist()) == {Status.CONVERGED, Status.STALLED}


def test_assignment_cost_has_the_slope_of_its_cells_and_a_bad_lane_adds_nothing():
    costs = np.array([[[1.0, 2], [2, 9]], [[np.nan, 1], [1, 1]]])

    def total(shift):
        results = jax.vmap(assignment)(costs + shift[None])
        return results.fun.sum(), results.status

    slope, status = jax.grad(total, has_aux=True)(np.zeros((2, 2)))
    assert_array_equal(slope, [[0, 1], [1, 0]])
    assert_array_equal(status, [Status.CONVERGED, Status.INVALID_INPUT])


COST, SUPPLY, DEMAND = (
    [[19, 30, 50, 10], [70, 30, 40, 60], [40, 8, 70, 20]],
    [7, 9, 18],
    [5, 8, 7, 14],
)


@pytest.mark.parametrize(("start", "first"), [("north-west", 1015), ("vogel", 779)])
def test_textbook_first_plans_are_improved_to_the_optimum(start, first):
    plan = transportation(COST, SUPPLY, DEMAND, start=start, maxiter=0)
    assert (plan.fun, plan.status, plan.success) == (first, Status.MAX_ITERATIONS, False)
    plan = transportation(COST, SUPPLY, DEMAND, start=start)
    assert (plan.fun, plan.success) == (743, True)


def shipping_cost(cost, supply, demand):
    (m, n), closed = cost.shape, np.isinf(cost).ravel()
    result = optimize.linprog(
        np.where(closed, 0, cost.ravel()),
        *(np.kron(np.eye(m), np.ones(n)), supply, np.kron(np.ones(m), np.eye(n)), demand),
        bounds=[(0, 0 if shut else None) for shut in closed],
    )
    return result.fun if result.success else np.inf


@pytest.mark.parametrize(("start", "kind"), [("north-west", np.float64), ("vogel", np.float32)])
def test_transportation_agrees_with_scipy_when_degenerate_short_or_closed(start, kind):
    rng, outcomes = np.random.default_rng(2), set()
    for _ in range(150):
        cost = np.where(
            rng.random((4, 6)) < rng.choice([0, 0.3]), np.inf, rng.integers(-2, 7, (4, 6))
        )
        unit = rng.choice([1, 0.1])  # tenths balance only up to rounding
        demand = rng.integers(0, 4, 6)
        supply = rng.multinomial(max(demand.sum() + rng.choice([-1, 0, 0, 5]), 0), [0.25] * 4)
        data = cost * rng.choice([1, 0.37]), supply * unit, demand * unit
        plan = jax.tree.map(
            np.asarray, transportation(*(v.astype(kind) for v in data), start=start)
        )
        optimum = shipping_cost(*data)
        outcomes.add(int(plan.status))
        assert plan.status == (Status.CONVERGED if optimum < np.inf else Status.INFEASIBLE)
        if plan.success:
            assert_allclose(plan.fun, optimum, atol=1e-5)
            assert_allclose(plan.x.sum(axis=0), data[2], atol=1e-6)
            assert_allclose(plan.x.sum(axis=1) + plan.surplus, data[1], atol=1e-6)
            assert min(plan.x.min(), plan.surplus.min()) >= 0
            assert not plan.x[np.isinf(cost)].any()
            assert unit != 1 or not (plan.x % 1).any()
    assert outcomes == {Status.CONVERGED, Status.INFEASIBLE}


def test_transportation_slopes_match_differences_and_a_bad_lane_adds_nothing():
    rng = np.random.default_rng(3)
    data = rng.uniform(1, 9, (3, 4)), rng.uniform(3, 4, 3), rng.uniform(1, 3, 4)
    direction = [rng.normal(size=part.shape) for part in data]

    def moved(t):
        return [part + t * change for part, change in zip(data, direction, strict=True)]

    def total(t):
        return jax.vmap(lambda s: transportation(*moved(t + s)).fun)(jnp.array([0, np.nan])).sum()

    expected = (shipping_cost(*moved(1e-4)) - shipping_cost(*moved(-1e-4))) / 2e-4
    assert_allclose(jax.jit(jax.grad(total))(0.0), expected, rtol=1e-6)


def test_textbook_schedule():
    schedule = johnson([3, 7, 4, 5, 7], [6, 2, 7, 3, 4])
    assert_array_equal(schedule.order + 1, [1, 3, 5, 4, 2])
    assert schedule.makespan == 28
    assert_array_equal(schedule.starts, [[0, 19, 3, 14, 7], [3, 26, 9, 20, 16]])


def makespan(first, second, order):
    ready = done = 0
    for job in order:
        ready += first[job]
        done = max(done, ready) + second[job]
    return done


def test_no_order_beats_johnsons():
    for first, second in np.random.default_rng(4).integers(0, 7, (60, 2, 5)).tolist():
        schedule = johnson(first, second)
        best = min(makespan(first, second, order) for order in permutations(range(5)))
        assert schedule.makespan == makespan(first, second, schedule.order.tolist()) == best


def test_makespan_has_the_slope_of_its_critical_path_and_a_bad_lane_adds_nothing():
    def total(first):
        schedules = jax.vmap(johnson, (None, 0))(first, jnp.array([[5.0, 1], [-1, 1]]))
        return schedules.makespan.sum(), schedules.success

    slope, success = jax.grad(total, has_aux=True)(jnp.array([2.0, 3]))
    assert_array_equal(slope, [1, 0])
    assert_array_equal(success, [True, False])


@pytest.mark.slow
def test_all_run_under_shard_map():
    def totals(cost):
        return jnp.stack(
            [
                exhaustive(lambda x: cost[x[0], x[1]], [range(3)] * 2).fun,
                assignment(cost).fun,
                assignment(cost, method="vogel").fun,
                transportation(cost, np.ones(3), np.ones(3)).fun,
                johnson(cost[0], cost[1]).makespan,
            ]
        )

    costs = np.array([[[1.0, 2, 7], [9, 6, 5], [4, 8, 3]], [[2, 4, 7], [6, 10, 12], [9, 8, 3]]])
    mesh, spec = Mesh(np.array(jax.devices()[:2]), ("devices",)), PartitionSpec("devices")
    sharded = jax.shard_map(jax.vmap(totals), mesh=mesh, in_specs=spec, out_specs=spec)
    assert_array_equal(jax.jit(sharded)(costs), [[1, 10, 11, 10, 21], [2, 13, 13, 13, 30]])


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: exhaustive(jnp.sum, [range(3), []]), r"choices\[1\]"),
        (lambda: exhaustive(jnp.sum, [1, 2, 3]), r"choices\[0\]"),
        (lambda: exhaustive(jnp.sum, {"a": [np.nan]}), r"choices\['a'\]"),
        (lambda: exhaustive(jnp.sum, range(3)), "choices"),
        (lambda: exhaustive(jnp.sum, []), "choices"),
        (lambda: exhaustive(jnp.abs, [range(3)]), "fun"),
        (lambda: assignment([1, 2]), "cost"),
        (lambda: assignment([[1, np.nan]]), "cost"),
        (lambda: assignment([[1, np.inf]], maximize=True), "cost"),
        (lambda: assignment([[1]], method="auction"), "method"),
        (lambda: transportation(COST, DEMAND, SUPPLY), "supply"),
        (lambda: transportation(COST, SUPPLY, [1, 1, 1, -1]), "demand"),
        (lambda: transportation(COST, SUPPLY, DEMAND, start="least"), "start"),
        (lambda: transportation(COST, SUPPLY, DEMAND, maxiter=-1), "maxiter"),
        (lambda: transportation(np.ones((1, 6000)), [1], np.ones(6000)), "cost"),
        (lambda: johnson([1, 2], [1]), "second"),
        (lambda: johnson([1, -2], [1, 1]), "first"),
    ],
)
def test_bad_input_is_named(call, name):
    with pytest.raises((ValueError, TypeError), match=f"`{name}`"):
        call()


@pytest.mark.parametrize("start", ["vogel", "north-west"])
@pytest.mark.rounding
def test_a_huge_cost_hides_no_saving(start):
    rng = np.random.default_rng(0)
    costs, dear = rng.integers(1, 20, (200, 4, 4)), rng.random((200, 4, 4)) < 0.25
    dear[:, range(4), range(4)] = False
    amounts = np.float32([10, 10, 10, 20])
    lines = np.repeat(range(4), [1, 1, 1, 2])
    tables = np.where(dear, 1e4, costs)[:, lines][:, :, lines]
    least = [10 * table[optimize.linear_sum_assignment(table)].sum() for table in tables]
    ship = jax.jit(jax.vmap(lambda cost: transportation(cost, amounts, amounts, start=start)))
    for huge in (1e9, 1e30):
        plans = ship(np.float32(np.where(dear, huge, costs)))
        assert plans.success.all()
        assert_array_equal(plans.fun, least)


@pytest.mark.rounding
def test_a_huge_gain_does_not_swamp_the_other_rows():
    gains = np.float32([[1e9, 0, 0], [0, 1, 9], [0, 9, 1]])
    assert assignment(gains, maximize=True).columns.tolist() == [0, 2, 1]


def test_an_integer_that_would_wrap_around_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"`choices\[0\]`.*32 bits"):
        exhaustive(lambda x: -1.0 * x[0], [[1, 3_000_000_000]])
