"""`jl.lp`, judged by SciPy."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from tests.convex.programs import planted
from tests.convex.test_derivatives import regular


def as_program(data):
    return jl.lp.Program(data["q"], **{k: v for k, v in data.items() if k not in ("P", "q")})


def by_scipy(program):
    c, A_ub, b_ub, A_eq, b_eq, lower, upper = program
    bounds = np.broadcast_arrays(lower, np.inf if upper is None else upper, c)[:2]
    b_ub = None if b_ub is None else np.minimum(b_ub, 1e30)
    result = scipy.optimize.linprog(c, A_ub, b_ub, A_eq, b_eq, np.transpose(bounds))
    assert result.success
    return result


@pytest.mark.parametrize("seed", range(10))
def test_the_standard_form_and_the_dual_have_the_programs_optimum(seed):
    data, optimum = planted(np.random.default_rng(seed), curved=False)
    program = as_program(data)
    form = jl.lp.standard_form(program)
    solution = by_scipy(form.program)
    x = form.recover(solution.x)
    assert_allclose([solution.fun + form.offset, program.c @ x], optimum, atol=1e-8)
    slack = np.concatenate([program.b_ub - program.A_ub @ x, x - program.lower, program.upper - x])
    assert slack.min() > -1e-8
    assert_allclose(by_scipy(jl.lp.dual(program)).fun, -optimum, atol=1e-8)


def test_a_degenerate_vertex_is_listed_once():
    pyramid = [[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]]
    program = jl.lp.Program([1, 2, -9], pyramid, [1] * 4, lower=[None, None, 0])
    corners = [[0, 0, 1], [-1, -1, 0], [1, -1, 0], [-1, 1, 0], [1, 1, 0]]
    assert_allclose(jl.lp.vertices(program), corners, atol=1e-14)
    cut = program._replace(A_eq=[[0, 1, 0], [0, 2, 0]], b_eq=[0, 0])
    assert_allclose(jl.lp.vertices(cut), [[0, 0, 1], [-1, 0, 0], [1, 0, 0]], atol=1e-14)
    assert jl.lp.vertices(program._replace(lower=2)).shape == (0, 3)


def test_ranges_end_where_the_solution_or_the_prices_change():
    program = as_program(regular("linprog"))
    result = program.solve(method="simplex")
    ranges, prices = jl.lp.ranging(program, result), jl.lp.shadow_prices(result)
    assert_allclose(prices.lower, by_scipy(program).lower.marginals, atol=1e-9)

    def holds(name, index, value):
        changed = getattr(program, name).copy()
        changed[index] = value
        other = program._replace(**{name: changed}).solve(method="simplex")
        if name == "c":
            return np.allclose(other.x, result.x)
        return np.allclose(getattr(jl.lp.shadow_prices(other), name), getattr(prices, name))

    for name, intervals in ranges._asdict().items():
        for (index, side), end in np.ndenumerate(intervals):
            outward = 1e-4 * (2 * side - 1)
            assert holds(name, index, np.clip(end, -1e3, 1e3) - outward)
            assert np.isinf(end) or not holds(name, index, end + outward)


def test_neither_player_of_a_game_can_do_better():
    payoffs = np.random.default_rng(0).normal(size=(20, 3, 4))
    games = jax.jit(jax.vmap(jl.lp.matrix_game))(payoffs)
    assert games.success.all()
    for strategy in (games.row, games.column):
        assert strategy.min() >= 0
        assert_allclose(strategy.sum(axis=1), 1)
    assert_allclose(np.einsum("ki,kij->kj", games.row, payoffs).min(axis=1), games.value)
    assert_allclose(np.einsum("kj,kij->ki", games.column, payoffs).max(axis=1), games.value)


def test_what_cannot_be_done_is_named():
    with pytest.raises(ValueError, match="simplex"):
        jl.lp.vertices(jl.lp.Program(np.ones(30), upper=1))
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda c: jl.lp.standard_form(jl.lp.Program(c)))(np.ones(2))
    with pytest.raises(TypeError, match="`program`"):
        jl.lp.dual([1, 2])
    with pytest.raises(ValueError, match="`payoff`"):
        jl.lp.matrix_game([1, 2])
