"""What each global method finds, and what its settings do."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_lite as jl
from benchmarks.sets.landscapes import LANDSCAPES, rastrigin
from jaxopt_lite.global_search.coding import Binary


def search(name, method, **options):
    """Search a landscape with ten keys, and return the results with their gaps."""
    fun, lower, upper, least = LANDSCAPES[name]

    def solve(key):
        return jl.minimize_global(fun, lower=lower, upper=upper, key=key, method=method, **options)

    results = jax.device_get(jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), 10)))
    return results, results.fun - least


@pytest.mark.slow
@pytest.mark.parametrize("method", ["multistart", "genetic"])
@pytest.mark.parametrize("name", ["rastrigin-2", "hartmann-6", "ackley-5-moved"])
def test_the_global_minimum_is_found_for_nine_keys_of_ten(name, method):
    with jax.enable_x64(False):
        results, gaps = search(name, method)
    assert np.sum((np.abs(gaps) < 1e-3) & results.success) >= 9


@pytest.mark.slow
def test_kriging_is_within_a_percent_of_branins_minimum_in_sixty_evaluations(dtype):
    results, gaps = search("branin", "kriging")
    assert_array_equal(results.nfev, 60)
    assert np.sum((gaps < 0.01 * LANDSCAPES["branin"].least) & results.success) >= 8


@pytest.mark.slow
def test_kriging_looks_into_gaps_where_its_model_is_sure_and_wrong():
    def lowest(key):
        def waves(x):
            return jnp.sin(x) + jnp.sin(10 * x / 3)

        return jl.minimize_global(waves, lower=2.5, upper=7.5, key=key, method="kriging").x

    with jax.enable_x64(False):
        x = jax.jit(jax.vmap(lowest))(jax.random.split(jax.random.key(0), 50))
    assert_allclose(x, 5.1457, atol=0.01)


def test_binary_coding_finds_the_minimum_and_the_best_never_rises():
    results, gaps = search("rastrigin-2", jl.Genetic(coding="binary", polish=False), history=True)
    assert np.sum(gaps < 1e-3) >= 9
    assert not np.any(np.diff(results.history.fun) > 0)


def test_neighbouring_levels_differ_in_one_bit_and_decode_evenly():
    code = Binary(6)
    genes = np.asarray(jax.jit(code.encode)((np.arange(64) + 0.5) / 64))
    assert_array_equal(np.bitwise_count(genes[1:] ^ genes[:-1]), 1)
    assert_allclose(jax.jit(lambda g: code.decode(g, float))(genes), np.linspace(0, 1, 64))


def test_without_crossover_and_mutation_no_generation_beats_the_first():
    method = jl.Genetic(crossover=0, mutation=0, patience=5, polish=False)
    key = jax.random.key(0)
    result = jl.minimize_global(
        rastrigin, lower=[-5, -5], upper=5, key=key, method=method, history=True
    )
    assert result.nit == 5
    assert result.fun == result.history.fun[0]


def test_a_grid_search_visits_each_point_once_and_spends_none_on_a_fixed_variable():
    seen = []

    def fun(x):
        seen.append(x)
        return np.sum((x - [0.3, 0, 2.6]) ** 2)

    lower, upper = [0, 1, 0], [1, 1, 4]
    result = jl.minimize_global(
        jl.derivatives.black_box(fun, output=0.0),
        lower=lower,
        upper=upper,
        method=jl.GridSearch(points=5, polish=False),
    )
    assert_allclose(result.x, [0.25, 1, 3])
    assert result.success
    assert result.nfev == 25
    assert_allclose(seen, [[a / 4, 1, b] for a in range(5) for b in range(5)])


def test_random_search_misses_a_region_as_often_as_independent_points_do():
    def misses(key):
        method = jl.RandomSearch(samples=32, polish=False)
        return jl.minimize_global(jnp.max, lower=[0, 0], upper=1, key=key, method=method).fun > 0.2

    missed = jax.jit(jax.vmap(misses))(jax.random.split(jax.random.key(0), 2000))
    assert_allclose(np.mean(missed), (1 - 0.2**2) ** 32, atol=0.03)


def test_a_legacy_key_is_the_typed_key_of_the_same_seed():
    def lowest(key):
        method = jl.RandomSearch(samples=8, polish=False)
        return jl.minimize_global(jnp.sin, lower=0, upper=9, key=key, method=method).x

    assert lowest(jax.random.PRNGKey(1)) == lowest(jax.random.key(1)) != lowest(jax.random.key(2))
    assert jax.vmap(lowest)(np.array([[0, 1], [0, 2]], np.uint32))[0] == lowest(jax.random.key(1))


def test_the_bounds_give_x_its_structure_and_dtype():
    result = jl.minimize_global(
        lambda p, shift: jnp.sum((p["w"] - shift) ** 2) + p["b"],
        0.5,
        lower={"w": np.zeros((1, 2), np.float32), "b": -1},
        upper={"w": 1, "b": 1},
        method=jl.GridSearch(points=3, polish=False),
    )
    chex.assert_type([result.x["w"], result.fun], np.float32)
    assert_array_equal(result.x["w"], [[0.5, 0.5]])
    assert result.x["b"] == result.fun == -1
