"""Control problems solved stage by stage, judged by the whole functions and by closed forms."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from benchmarks.sets.control import TASKS

slow, optimized = pytest.mark.slow, pytest.mark.optimized
A, B = np.array([[1, 0.1], [0.2, 1]]), np.array([0, 0.1])


def kkt_error(problem, result):
    """Return the largest KKT residual, in float64, from `fun`, `eq` and `leq` as they stand."""
    with jax.enable_x64():
        x, y = jax.tree.map(lambda a: np.asarray(a, float), (result.x, result.multipliers))

        def dot(a, b):
            return ravel_pytree(a)[0] @ ravel_pytree(b)[0]

        def lagrangian(x):
            rows = dot(y.eq, problem.eq(x)) + (dot(y.leq, problem.leq(x)) if problem.leq else 0)
            return problem.fun(x) + rows + dot(y.upper, x) - dot(y.lower, x)

        @jax.jit
        def residuals(x):
            parts = [jax.grad(lagrangian)(x), problem.eq(x)]
            if problem.leq:
                parts.append(jax.tree.map(lambda g, y: jnp.minimum(-g, y), problem.leq(x), y.leq))
            for sign, bounds, duals in ((1, problem.lower, y.lower), (-1, problem.upper, y.upper)):
                parts += [jnp.minimum(sign * (x[k] - b), duals[k]) for k, b in bounds.items()]
            return ravel_pytree(parts)[0]

        return np.abs(residuals(x)).max()


def regulator(state0, weight=1.0, steps=12, **options):
    return jl.control(
        lambda k, x, u: A.astype(x.dtype) @ x + B.astype(x.dtype) * u,
        state0,
        jnp.zeros(steps, state0.dtype),
        running_cost=lambda k, x, u: x @ x + weight * u**2,
        discrete=True,
        **options,
    )


def least_cost(state0, weight, steps=12):
    P = jnp.zeros((2, 2))
    for _ in range(steps):
        pull = A.T @ P @ B
        P = np.eye(2) + A.T @ P @ A - jnp.outer(pull, pull) / (weight + B @ P @ B)
    return state0 @ P @ state0


def test_a_batch_in_discrete_time_has_the_regulators_cost_and_survives_a_bad_lane():
    def total(weight, starts):
        results = jax.vmap(lambda x: regulator(x, weight).solve())(starts)
        return jnp.where(results.success, results.fun, 0).sum(), results.status

    starts = jnp.array([[1.0, -2.0], [0.0, 0.0], [np.nan, 1.0]])
    (value, status), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(0.5, starts)
    assert status.tolist() == [jl.Status.CONVERGED, jl.Status.CONVERGED, jl.Status.NONFINITE]
    assert_allclose((value, slope), jax.value_and_grad(least_cost, 1)(starts[0], 0.5), rtol=1e-9)


def test_no_array_grows_faster_than_the_horizon():
    def memory(steps):
        def gradient(x):
            return jax.grad(lambda x: regulator(x, steps=steps, upper=1).solve().fun)(x)

        with jl.backend("xla"):
            text = jax.jit(gradient).lower(jnp.ones(2)).as_text()
        shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
        return max(np.prod([int(side) for side in shape[:-1].split("x")]) for shape in shapes)

    assert memory(5000) <= 30 * 5000


@slow
@optimized
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("swing-up on a rail", "interior-point"),
        ("crane", "interior-point"),
        ("Bryson-Denham", "interior-point"),
        ("crane", "sqp"),
    ],
)
def test_hard_problems_are_solved_in_float32(name, method):
    task = TASKS[name]
    starts = task.starts(16).astype(np.float32)
    results = jax.vmap(lambda x: task.posed(x).solve(method=method, maxiter=100))(starts)
    assert results.success.all(), results.message
    assert kkt_error(task.posed(starts[0]), results[0]) < 2e-3


@slow
@optimized
def test_a_warm_start_takes_few_iterations_all_the_way_to_rest():
    task = TASKS["speed limit"]
    starts = task.starts(8).astype(np.float32)
    cold = jax.jit(jax.vmap(lambda x: task.posed(x).solve()))
    warm = jax.jit(jax.vmap(lambda x, last: task.posed(x).solve(warm_start=last)))
    last, iterations = cold(starts), []
    for step in range(300):
        states = last.x["states"][:, 0]
        last = warm(states, last)
        assert last.success.all(), (step, last.message)
        if step % 30 == 0:
            afresh = cold(states)
            assert_allclose(last.fun, afresh.fun, rtol=1e-4)
            iterations.append((last.nit.sum(), afresh.nit.sum()))
    assert np.abs(states).max() < 1e-3
    assert np.divide(*np.sum(iterations, axis=0)) < 0.6


@slow
def test_derivatives_under_terminal_rows_do_not_depend_on_the_units():
    def first_force(distance, mass, time):
        return jl.control(
            lambda t, x, u: jnp.stack([x[1], u[0] / mass]),
            jnp.zeros(2, distance.dtype),
            jnp.zeros((20, 2), distance.dtype),  # the second control is unused
            time,
            running_cost=lambda t, x, u: u[0] ** 2,
            terminal=lambda t, x: [x[0] - distance, x[1]],
        ).solve().x["controls"][0].sum()  # fmt: skip

    cases = [(0, 1, 100), (0, 500, 3000), (0, 1, 0.01), (1e-6, 1e-3, 1e-3), (100, 1500, 20)]
    distance, mass, time = np.float32(cases).T
    slopes = jax.jit(jax.vmap(jax.grad(first_force)))(distance, mass, time)
    assert_allclose(slopes, 6 * mass / time**2 * 20 / 21, rtol=1e-3)


@slow
def test_the_least_time_has_its_derivative_though_every_control_is_at_a_bound():
    def least_time(distance, force, guess):
        return jl.control(
            lambda t, x, u: jnp.stack([x[1], u]),
            jnp.zeros(2, distance.dtype),
            jnp.zeros(20, distance.dtype),
            guess,
            terminal=lambda t, x: [x[0] - distance, x[1]],
            lower=-force,
            upper=force,
            free_time=True,
        ).solve(maxiter=60).x["time"]  # fmt: skip

    distance, force = np.float32([(1, 1), (1e3, 1), (1e4, 10), (1e-3, 100)]).T
    exact = 2 * np.sqrt(distance / force)
    found = jax.jit(jax.vmap(jax.value_and_grad(least_time)))(distance, force, 3 * exact)
    assert_allclose(found, [exact, exact / 2 / distance], rtol=2e-3)


def everything(theta, **options):
    """A problem with every kind of row, each of which is active somewhere."""
    return jl.control(
        lambda t, x, u: jnp.stack([x[1], u[0] + u[1] - theta[0] * x[1] ** 2 + 0.1 * t]),
        jnp.stack([theta[1], 0]),
        np.zeros((8, 2)),
        2.0,
        running_cost=lambda t, x, u: 1 + theta[2] * u @ u,
        terminal=lambda t, x: [x[0] - 1, x[1]],
        path=lambda t, x, u: {"speed": x[1] + 0.05 * u[0] - theta[3], "none": x - jnp.inf},
        lower=[-5, -0.2],
        upper=jnp.stack([5, theta[4]]),
        free_time=True,
    ).solve(**options)


THETA = np.array([0.2, 0.1, 0.1, 0.8, 0.5])


@slow
@pytest.mark.parametrize("method", ["interior-point", "sqp"])
def test_derivatives_match_differences(method):
    def outputs(theta):
        result = everything(theta, method=method, tol=1e-11)
        return ravel_pytree((result.x, result.fun, result.multipliers.eq))[0], result

    solve = jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True)))
    steps = 1e-5 * np.concatenate([np.zeros((1, 5)), np.eye(5), -np.eye(5)])
    jacobians, results = solve(THETA + steps)
    assert results.success.all()
    assert results.multipliers.leq["speed"].any()
    assert results.multipliers.upper["controls"].any()
    parts = results.x, results.fun, results.multipliers.eq
    values = jax.vmap(lambda tree: ravel_pytree(tree)[0])(parts)
    assert_allclose(jacobians[0], (values[1:6] - values[6:]).T / 2e-5, atol=1e-5)


def first_move(start, weight):
    tail = jax.grad(lambda u: weight * u**2 + least_cost(A @ start + B * u, weight, 11))
    return -tail(0.0) / jax.grad(tail)(0.0)


@slow
def test_second_derivatives_are_the_regulators():
    def move(start, weight):
        return regulator(start, weight, lower=-50).solve().x["controls"][0]

    found, exact = (jax.jit(jax.hessian(f, 1))(jnp.ones(2), 0.5) for f in (move, first_move))
    assert_allclose(found, exact, rtol=1e-6)


@slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["interior-point", "sqp"])
def test_unrolled_derivatives_are_the_regulators(method):
    def move(start, weight):
        problem = regulator(start, weight, lower=-50)
        return problem.solve(method=method, diff="unroll", maxiter=15).x["controls"][0]

    found, exact = (jax.jit(jax.grad(f))(jnp.ones(2), 0.5) for f in (move, first_move))
    assert_allclose(found, exact, rtol=1e-6)


@slow
def test_bounds_on_states_hold_and_an_unreachable_target_is_infeasible():
    def pose(reach):
        problem = regulator(
            jnp.array([1.0, 0.0]), lower=-reach, upper=reach, terminal=lambda k, x: x
        )
        lower, upper = np.full((12, 2), -np.inf), np.full((12, 2), np.inf)
        lower[:, 1], lower[5, 0], upper[5, 0] = -1.05, 0.5, 0.5
        return replace(
            problem,
            lower=problem.lower | {"states": lower},
            upper=problem.upper | {"states": upper},
        )

    results = jax.vmap(lambda reach: pose(reach).solve())(jnp.array([20.0, 0.5]))
    assert results.status.tolist() == [jl.Status.CONVERGED, jl.Status.INFEASIBLE]
    assert results.multipliers.lower["states"][0, :, 1].any()
    assert results.nit[0] < 25
    assert kkt_error(pose(20.0), results[0]) < 1e-6


def test_a_replaced_function_is_the_one_that_is_solved():
    problem = regulator(jnp.ones(2), steps=2)
    result = problem.solve(fun=lambda v: jnp.sum((v["controls"] - 3) ** 2))
    assert_allclose(result.x["controls"], 3)


def test_a_warm_start_is_shifted_and_a_failed_one_is_dropped(monkeypatch):
    problem = regulator(jnp.ones(2), steps=3, terminal=lambda k, x: x[0])
    rows = np.arange(6.0).reshape(3, 2)
    multipliers = jl.Multipliers({"continuity": rows, "terminal": 7.0}, None, None, None)
    fields = dict.fromkeys(("fun", "success", "nit", "nfev", "optimality"), 0)
    x = {"controls": rows[:, 0], "states": rows}
    last = jl.MinimizeResult(x=x, status=0, multipliers=multipliers, **fields)
    monkeypatch.setattr("jaxopt_lite.optimal_control.problem.minimize", dict)
    given = problem.solve(warm_start=last)
    assert given["x0"]["controls"].tolist() == [2, 4, 4]
    assert given["method"].multipliers.eq["continuity"].tolist() == [[2, 3], [4, 5], [4, 5]]
    assert given["method"].multipliers.eq["terminal"] == 7
    assert problem.solve(warm_start=last, shift=0)["x0"]["controls"].tolist() == [0, 2, 4]
    failed = problem.solve(warm_start=replace(last, status=jl.Status.INFEASIBLE.value))
    assert failed["x0"]["controls"].tolist() == [0, 0, 0]
    with pytest.raises(ValueError, match="same horizon"):
        regulator(jnp.ones(2)).solve(warm_start=last)
    assert problem.solve(x0={"states": rows})["x0"]["controls"].tolist() == [0, 0, 0]
    with pytest.raises(ValueError, match="without the first"):
        problem.solve(x0={"states": np.ones((4, 2))})
    with pytest.raises(TypeError, match="whole result"):
        problem.solve(warm_start=x)
