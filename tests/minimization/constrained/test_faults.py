"""The known hard cases, and the faults that users of other libraries have met, across methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.minimization.constrained.quadrics import (
    DEEP,
    assert_kkt,
    assert_solves,
    convex_methods,
    general_methods,
    methods,
    pose,
    random_convex,
    solve,
)

INF = np.inf


def bowl(x, y, z):
    return (x - 2) ** 2 + (y - 1) ** 2 + z**2


def circle(x, y, z):
    return x**2 + y**2 - 1


def line(x, y, z):
    return x + y - 1


@convex_methods
def test_a_far_infeasible_start_is_solved(method):
    assert_solves(pose(bowl, [40, -70, 9], leq=[circle]), method, np.array([2, 1]) / 5**0.5)


@general_methods
def test_inconsistent_linearised_constraints_are_overcome(method):
    # At the start they read `d <= 0` and `2 d >= 3`.
    rows = [lambda x, y, z: x + y - 1, lambda x, y, z: 4 - x**2]
    p = pose(bowl, [1, 0, 0], leq=rows, lower=[-INF, 0, -INF], upper=[INF, 0, INF])
    result = solve(p, method)
    if result.success:
        assert_allclose(result.x[0], -2, atol=1e-6)
    else:  # the violation has a local minimum between 1 and 2
        assert result.status == jl.Status.INFEASIBLE
        assert_allclose(result.x[0], max(np.roots([4, 0, -14, -2])), atol=1e-4)
    rows = [lambda x, y, z: x * y - 1, lambda x, y, z: x - y]
    assert_kkt(p := pose(bowl, [1, -1, 0], eq=rows), solve(p, method))


@general_methods
def test_a_start_where_every_gradient_vanishes_is_left(method):
    p = pose(lambda x, y, z: x**2 + 2 * y**2 + z**2, 0, eq=[circle])
    assert_kkt(p, solve(p, method))


@methods(*DEEP, "trust-sqp", "filter-sqp")
def test_full_steps_are_taken_in_spite_of_the_maratos_effect(method):
    p = pose(
        lambda x, y, z: 2 * circle(x, y, z) - x + z**2, [np.cos(0.3), np.sin(0.3), 0], [circle]
    )
    result = assert_solves(p, method, [1, 0])
    errors = np.linalg.norm(result.history.x[: result.nit + 1] - np.array([1, 0, 0]), axis=1)
    assert result.nit <= 6
    assert np.all(errors[2:] <= np.maximum(10 * errors[1:-1] ** 2, 1e-9))


@general_methods
def test_the_waechter_biegler_example_is_solved(method):
    rows = [lambda x, y, z: x**2 - y - 1, lambda x, y, z: x - z - 0.5]
    p = pose(lambda x, y, z: x, [-2, 3, 1], eq=rows, lower=[-INF, 0, 0])
    assert_solves(p, method, [1, 0, 0.5])


@convex_methods
@pytest.mark.parametrize("kind", ["eq", "leq"])
def test_duplicated_and_dependent_rows_are_solved(method, kind):
    for factor in (1, 0.3):
        rows = [line, lambda *x, factor=factor: factor * line(*x)]
        assert_solves(pose(bowl, [3, 3, 1], **{kind: rows}), method, [1, 0, 0])


@general_methods
def test_an_indefinite_hessian_leads_to_a_minimum(method):
    p = pose(lambda x, y, z: z**2 - 2 * x**2 - y**2, [0.1, 0.2, 1], leq=[circle])
    assert_allclose(solve(p, method).fun, -2, atol=1e-6)
    assert_solves(pose(lambda x, y, z: z**2 - x * y, [3, 0, 1], eq=[line]), method, [0.5, 0.5])


@general_methods
def test_a_constraint_that_is_nan_at_a_trial_point_shortens_the_step(method):
    p = pose(lambda x, y, z: y**2 + z**2, [10, 1, 1], logs=(0, 1, 0, 0, 0))
    assert_solves(p, method, [1, 0, 0])


@general_methods
def test_an_infeasible_problem_ends_where_the_violation_is_least(method):
    discs = [lambda x, y, z, at=at: circle(x - at, y, z) for at in (-2, 2)]
    cases = [
        (pose(bowl, [1, 1, 1], leq=[lambda x, y, z: x + y + 1], lower=0, upper=2), 1),
        (pose(bowl, [5, 1, 0], leq=discs), 3),
        (pose(bowl, [1, 2, 0], eq=[lambda *x: circle(*x) + 2]), 1),
        (pose(bowl, [1, 2, 0], eq=[line, lambda *x: line(*x) - 2]), 1),
    ]
    for p, least in cases:
        result = solve(p, method)
        assert result.status == jl.Status.INFEASIBLE
        assert_allclose(result.violation, least, atol=1e-5)


@methods(*DEEP, "trust-sqp", "filter-sqp", "augmented-lagrangian")
def test_an_unbounded_problem_says_so(method):
    p = pose(lambda x, y, z: z**2 - x - y, [1, 2, 0], eq=[lambda x, y, z: x - y], lower=[0, 0, -9])
    assert solve(p, method).status == jl.Status.UNBOUNDED


@convex_methods
def test_an_objective_of_zero_at_the_start_is_minimised(method):
    p = pose(lambda x, y, z: x**2 + y**2 + z**2 - 2, [1, 1, 0], leq=[lambda x, y, z: x - 5])
    assert_solves(p, method, [0, 0, 0])


@general_methods
def test_a_start_on_a_bound_and_an_unused_variable_are_solved(method):
    p = pose(lambda x, y, z: -x, [1, 0, 0], leq=[lambda x, y, z: x - 5], lower=-1, upper=1)
    assert_allclose(assert_solves(p, method, [1, 0, 0]).multipliers.upper, [1, 0, 0], atol=1e-6)
    assert_solves(pose(bowl, 0, leq=[lambda x, y, z: x - 5], lower=0), method, [2, 1, 0])


@convex_methods
@pytest.mark.parametrize(
    ("lengths", "factors"),
    [
        ([1e-12] * 3, [1, 1, 1, 1, 1]),
        ([1e-2, 6e7, 1], [1, 1, 1, 1, 1]),
        ([1, 1, 1], [1e-12, 1e6, 1, 1e-9, 1]),
        ([1e5] * 3, [1e12, 1e-6, 1, 1e9, 1]),
    ],
)
def test_the_units_do_not_matter(method, lengths, factors):
    p = pose(bowl, [3, 2, 1], eq=[lambda x, y, z: z - 0.5], leq=[circle], lower=0)
    units = np.append(lengths, 1)
    forms = p.forms * np.reshape(factors, (5, 1, 1)) / np.outer(units, units)
    result = solve(p._replace(forms=forms, x0=p.x0 * lengths), method)
    assert result.success, result.message
    assert_allclose(np.asarray(result.x) / lengths, [2 / 5**0.5, 1 / 5**0.5, 0.5], rtol=1e-6)


@convex_methods
def test_a_start_that_is_not_finite_ends_at_once(method):
    for p in (pose(bowl, [INF, 0, 0]), pose(bowl, [-1, 0, 0], logs=(0, 1, 0, 0, 0))):
        result = solve(p, method)
        assert (result.status, result.nit) == (jl.Status.NONFINITE, 0)


@general_methods
def test_random_convex_problems_meet_the_kkt_conditions(method):
    rng = np.random.default_rng(0)
    for _ in range(25):
        assert_kkt(p := random_convex(rng), solve(p, method))


@methods(*DEEP, "augmented-lagrangian")
def test_the_functions_are_never_evaluated_outside_the_bounds(method):
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return x[0] ** 1.5 + x[1]

    result = jl.minimize(
        fun, [9.0, -4.0], lower=[1, 0], upper=3, leq=lambda x: x[0] * x[1] - 2, method=method
    )
    assert result.success
    assert_allclose(result.multipliers.lower, [1.5, 1], rtol=1e-6)
    assert np.all((np.array(seen) >= [1, 0]) & (np.array(seen) <= 3))


@methods("barrier", "inverse")
def test_a_barrier_keeps_a_feasible_start_strictly_feasible(method):
    result = solve(pose(bowl, [0.1, -0.5, 1], leq=[circle]), method)
    assert result.nit > 3
    assert np.all(circle(*result.history.x[: result.nit + 1].T) < 0)


@general_methods
def test_textbook_problems_have_their_known_multipliers(method):
    p = pose(lambda x, y, z: x + y + z**2, [1, 3, 0], eq=[lambda x, y, z: x**2 - y])
    assert_allclose(assert_solves(p, method, [-0.5, 0.25]).multipliers.eq[0], 1, rtol=1e-6)
    p = pose(lambda x, y, z: x + z**2, [3, 1, 0], leq=[lambda x, y, z: (x - 4) ** 2 + y**2 - 16])
    assert_allclose(assert_solves(p, method, [0, 0]).multipliers.leq[0], 1 / 8, rtol=1e-6)


def test_a_failed_solve_returns_its_best_iterate():
    def fun(x):  # Newton's full step maps x to -x**3
        return (1 + x[0] ** 2) ** 0.5 + x[1] ** 2

    result = jl.minimize(
        fun, [1.1, 4.0], eq=lambda x: x[1], method="lagrange-newton", maxiter=3, history=True
    )
    assert result.status == jl.Status.MAX_ITERATIONS
    assert_allclose(result.history.x[:, 0], [1.1, -(1.1**3), 1.1**9, -(1.1**27)], rtol=1e-6)
    assert_allclose(result.x, [-(1.1**3), 0], atol=1e-6)
    assert result.optimality == result.history.optimality[1]


@convex_methods
@pytest.mark.parametrize("centre", [1e3, 5e6, 1e8])
def test_the_centre_of_a_small_far_disc_does_not_pass_for_a_solution(method, centre):
    result = jl.minimize(
        lambda x: (x[0] - centre - 2) ** 2 + (x[1] - centre) ** 2,
        np.full(2, centre + 0.1),
        leq=lambda x: ((x - centre) ** 2).sum() - 1,
        method=method,
    )
    assert result.success or (method not in DEEP and centre > 1e3)
    if result.success:
        assert_allclose(result.x - centre, [1, 0], atol=1e-9 * centre)


@pytest.mark.slow
def test_a_point_far_out_on_a_periodic_objective_passes_only_if_it_is_stationary():
    def fun(x, weight):
        return jnp.sin(np.pi * x[0] / 12) * jnp.cos(np.pi * x[1] / 16) + weight * (x @ x)

    for weight in np.array([0.0, 0.1]):  # the second makes it convex, as the method needs
        result = jl.minimize(
            fun, [0.0, 0.0], (weight,), eq=lambda x, _: 4 * x[0] - 3 * x[1], method="dual-ascent"
        )
        assert result.success or weight == 0
        assert not result.success or abs(jax.grad(fun)(result.x, weight) @ np.array([3, 4])) < 1e-6


@methods(*DEEP)
def test_a_solution_very_far_from_the_start_is_a_success(method):
    p = pose(lambda x, y, z: x**2 + y**2 + z**2, 0, eq=[lambda x, y, z: x + y - 2e11])
    result = solve(p, method)
    assert result.success, result.message
    assert_allclose(result.x[:2], 1e11)
