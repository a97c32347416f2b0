"""`control` and `eliminate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxopt_lite as jl


def crane(t, x, u):
    return jnp.stack([x[1], -9.81 * x[2] + u, x[3], -19.62 * x[2] + u])


@pytest.mark.slow
@pytest.mark.parametrize("shooting", ["single", "multiple"])
def test_the_crane_arrives_in_the_least_time(shooting):
    problem = jl.control(
        crane,
        np.zeros(4),
        np.zeros(48),
        5.0,
        terminal=lambda t, x: x - np.array([2, 0, 0, 0]),
        lower=-1,
        upper=1,
        free_time=True,
        shooting=shooting,
    )
    result = problem.solve()
    assert result.success, result.message
    assert_allclose(result.fun, 4.120415, rtol=1e-3)
    times, states, u = problem.trajectory(result.x)
    switches = times[1:-1][np.diff(np.sign(u)) != 0]
    assert_allclose(switches, [1.710597, 2.060208, 2.409818], atol=times[1])
    assert_allclose(states[-1], [2, 0, 0, 0], atol=1e-7)


def test_a_regulator_has_riccatis_cost_and_its_derivative():
    def cost(start):
        def running(t, x, u):
            return x**2 + u**2

        problem = jl.control(
            lambda t, x, u: u,
            start,
            np.zeros(20),
            1.0,
            running_cost=running,
            path=lambda t, x, u: x - 9,
        )
        return problem.solve().fun

    assert_allclose(jax.value_and_grad(cost)(3.0), np.tanh(1) * np.array([9, 6]), rtol=1e-3)


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("rk4", 4)])
def test_the_integrators_have_their_order(integrator, order):
    def error(substeps):
        options = {"shooting": "single", "integrator": integrator, "substeps": substeps}
        problem = jl.control(
            lambda t, x, u: t * x, 1.0, np.zeros(4), 1.0, terminal_cost=lambda t, x: x, **options
        )
        return problem.fun(problem.x0) - np.exp(0.5)

    assert_allclose(np.log2(error(4) / error(8)), order, atol=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"free_time": False}, "nothing to minimise"),
        ({"shooting": "triple"}, "`shooting`"),
        ({"integrator": "rk45"}, "`integrator`"),
        ({"substeps": 0}, "`substeps`"),
        ({"controls": 0.0}, "`controls`"),
        ({"final_time": -1.0}, "`final_time`"),
        ({"discrete": True}, "leave out `final_time`"),
        ({"lower": [0, 0]}, "`lower`"),
        ({"dynamics": lambda t, x, u: u}, "`dynamics`"),
    ],
)
def test_a_bad_control_problem_is_named(change, message):
    given = {"dynamics": crane, "state0": np.zeros(4), "controls": np.zeros(3), "final_time": 1.0}
    with pytest.raises(ValueError, match=message):
        jl.control(**given | {"free_time": True} | change).solve()


def test_elimination_spans_the_solutions_of_dependent_rows_in_any_units():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(4, 2)) @ rng.normal(size=(2, 5)) * np.array([[1e-12], [1], [0], [1e9]])
    x = rng.normal(size=5)
    space = jl.eliminate(A, A @ x)
    assert_allclose(space.basis.T @ space.basis, np.eye(3), atol=1e-12)
    assert_allclose(A @ space(rng.normal(size=3)), A @ x, rtol=1e-10)
    assert_allclose(space(space.reduce(x)), x, rtol=1e-10)
    assert_allclose(A.T @ space.multipliers(A[1]), -A[1], rtol=1e-10)


def test_elimination_is_differentiable_where_singular_values_coincide():
    def nearest(t):
        space = jl.eliminate(jnp.array([[1, 0, t], [0, 1, 0]]), jnp.array([1 + t, 2]))
        normal = space.basis.T @ space.basis
        return space(jnp.linalg.solve(normal, space.basis.T @ (3 - space.point)))

    expected = (nearest(1e-5) - nearest(-1e-5)) / 2e-5
    assert_allclose(jax.jit(jax.jacrev(nearest))(0.0), expected, atol=1e-8)


def test_contradictory_rows_are_refused_or_give_nan():
    A, b = np.ones((2, 3)), np.array([1.0, 2.0])
    with pytest.raises(ValueError, match="no solution"):
        jl.eliminate(A, b)
    with pytest.raises(ValueError, match="`rank`"):
        jl.eliminate(A, b, rank=2)
    assert np.isnan(jax.jit(jl.eliminate)(A, b).point).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics": lambda x, u: x}, r"dynamics\(t, x, u\)"),
        ({"dynamics": lambda t, x, u: np.sin(x)}, "`dynamics` hands"),
        ({"path": lambda t, x, u: x <= 1}, "`path` must return numbers"),
        ({"terminal_cost": lambda t, x: x}, "`terminal_cost` must return one number"),
    ],
)
def test_a_faulty_function_is_named(change, message):
    given = {"dynamics": crane, "state0": np.zeros(4), "controls": np.zeros(3), "final_time": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        jl.control(**given | change, free_time=True)


def test_none_is_no_bound_on_a_control():
    problem = jl.control(
        lambda t, x, u: u, [0, 0], np.ones((3, 2)), 1, free_time=True, lower=[-1, None]
    )
    assert problem.lower["controls"].tolist() == [[-1, -np.inf]] * 3


def test_eliminate_takes_a_sparse_matrix_and_a_numpy_rank():
    plane = jl.eliminate(sparse.csr_array([[1, 1], [2, 2]]), [2, 4], rank=np.int64(1))
    assert_allclose(plane([0.0]), [1, 1])
    with pytest.raises(ValueError, match="`z` must have shape"):
        plane([0.0, 0.0])
