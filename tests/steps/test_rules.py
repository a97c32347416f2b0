"""The rules alone, on seeded functions of one variable."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lite as jl
from jaxopt_lite.steps.linesearch.rule import MAX_TRIALS, Sample

RNG = np.random.default_rng(0)
STRETCH, WIGGLE = 10 ** RNG.uniform(-4, 4, 200), RNG.uniform(0, 0.9, 200)


def line(t, stretch, wiggle):
    u = stretch * t
    return jnp.where(u < 50, u**4 / 4 - u + wiggle * jnp.sin(3 * u) / 3, jnp.inf)


def search(rule):
    """Return the accepted length, the change and slope there, and the first slope."""

    def one(*shape):
        sample = jax.value_and_grad(lambda t: line(t, *shape))
        slope = sample(0.0)[1]

        def attempt(state):
            t = state[1].length
            return *rule.advance(state[1], Sample(t, *sample(t), t * slope, jnp.asarray(False))), t

        first = (False, rule.begin(slope), 0.0)
        t = jax.lax.while_loop(lambda s: ~s[0] & (s[1].trials < MAX_TRIALS), attempt, first)[2]
        return t, *sample(t), slope

    return map(np.asarray, jax.jit(jax.vmap(one))(STRETCH, WIGGLE))


@pytest.mark.parametrize("shrink", [None, 0.5])
def test_every_armijo_step_decreases_enough(shrink):
    t, change, _, first = search(jl.Armijo(0.3, shrink))
    assert np.all((t > 0) & (change <= 0.3 * t * first))


def test_every_wolfe_step_meets_both_inequalities():
    t, change, slope, first = search(jl.Wolfe(0.1, 0.5))
    assert np.all((change <= 0.1 * t * first) & (slope >= 0.5 * first))


def test_every_strong_wolfe_step_meets_both_inequalities():
    t, change, slope, first = search(jl.StrongWolfe(0.01, 0.5))
    assert np.all((change <= 0.01 * t * first) & (np.abs(slope) <= -0.5 * first))


def test_exact_search_ends_where_the_slope_vanishes():
    _, change, slope, first = search(jl.ExactSearch())
    assert np.all((change < 0) & (np.abs(slope) <= -1e-6 * first))


def test_fixed_step_shrinks_only_to_avoid_infinity():
    t, change, _, _ = search(jl.FixedStep(0.7))
    assert np.isfinite(change).all()
    assert np.array_equal(t == 0.7, 0.7 * STRETCH < 50)


@pytest.mark.parametrize(
    ("rule", "name", "value"),
    [(jl.Armijo, "shrink", 1.0), (jl.Wolfe, "curvature", 1e-5), (jl.FixedStep, "length", 0.0)],
)
def test_a_bad_setting_is_named(rule, name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        rule(**{name: value})
