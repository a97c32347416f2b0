"""A custom derivative rule is in the compile cache's key, wherever and however late it acts."""

from contextlib import contextmanager

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

import jaxopt_lite as jl
from jaxopt_lite.tracing.program import trace
from tests.compilations import count_compilations
from tests.tracing.rules import exp_until, forward_rule, reverse_rule, symbolic_reverse_rule


def code(function, differentiated=True):
    """The code of a function, as a solve sees it under `grad` or outside all transformations."""
    found = []

    def keep(p):
        found.append(trace("fun", lambda x: function(x, p), np.zeros(())).code)
        return p

    (jax.grad(keep) if differentiated else keep)(jnp.ones(()))
    return found[0]


def assert_tells_apart(make, differentiated=True):
    first, again, other = (code(make(k), differentiated) for k in (2.0, 2.0, 3.0))
    assert first == again
    assert first != other


ROOTS = {
    "least_squares": lambda f, p: jl.least_squares(lambda x: x - f(p), 0.0),
    "root, in args": lambda f, p: jl.root(lambda x, p: x - f(p), 0.0, (p,)),
    "minimize": lambda f, p: jl.minimize(lambda x: (x - f(p)) ** 2, 0.0),
    "curve_fit": lambda f, p: jl.curve_fit(
        lambda t, a: a - f(p) * t, np.ones(2), np.zeros(2), [0.0]
    ),
}


def entries(quick):
    return [pytest.param(n, marks=() if n == quick else pytest.mark.slow) for n in ROOTS]


@pytest.mark.parametrize("entry", entries("root, in args"))
def test_a_changed_rule_on_a_parameter_is_seen_and_the_same_one_compiles_nothing(entry):
    def slope(k):
        return jax.grad(lambda p: ROOTS[entry](forward_rule(k), p).x.sum())(1.0)

    chex.assert_trees_all_close([slope(2.0), slope(-1.0)], [2.0, -1.0])
    with count_compilations() as compilations:
        chex.assert_trees_all_close(slope(2.0), 2.0)
    assert not compilations


@pytest.mark.slow
def test_a_rule_that_differs_at_second_order_changes_the_gradient_of_a_minimum():
    def solution(p, k):  # exp(x) = p, and the curvature is k p
        return jl.minimize(lambda x: exp_until(2, k)(x) - p * x, 0.0, method="bfgs").x

    slopes = [jax.grad(solution)(2.0, k) for k in (1.0, 4.0)]
    chex.assert_trees_all_close(slopes, [1 / 2, 1 / 8], rtol=1e-5)


@pytest.mark.slow
def test_a_rule_that_differs_at_third_order_changes_the_hessian_of_a_jitted_minimum():
    def curvature(k):
        solve = jax.jit(lambda p: jl.minimize(lambda x: exp_until(3, k)(x) - p * x, 0.0).x)
        return jax.hessian(solve)(2.0)

    chex.assert_trees_all_close([curvature(1.0), curvature(4.0)], [-1 / 4, -1.0], rtol=1e-5)


@pytest.mark.parametrize(
    ("order", "differentiated"),
    [(1, False), (2, False), (1, True), (2, True), (3, True), (4, True)],
)
def test_a_rule_counts_at_every_order_that_a_solve_and_its_hessian_take(order, differentiated):
    assert_tells_apart(lambda k: lambda x, p: exp_until(order, k)(x), differentiated)


def in_shard_map(f, p):
    mesh, whole = Mesh(np.array(jax.devices()), ("d",)), PartitionSpec()
    return jax.shard_map(f, mesh=mesh, in_specs=whole, out_specs=whole)(p)


@pytest.mark.parametrize("rule", [forward_rule, reverse_rule, symbolic_reverse_rule])
@pytest.mark.parametrize(
    "place",
    [
        lambda f, p: f(p),
        lambda f, p: jax.jit(f)(p),
        lambda f, p: jax.checkpoint(f)(p),
        lambda f, p: lax.fori_loop(0, 2, lambda _, q: f(q), p),
        lambda f, p: lax.cond(p > 0, f, jnp.sin, p),
        in_shard_map,
    ],
    ids=["bare", "jit", "checkpoint", "loop", "cond", "shard_map"],
)
def test_a_rule_on_a_parameter_counts_wherever_it_is_nested(rule, place):
    assert_tells_apart(lambda k: lambda x, p: x - place(rule(k), p))


@pytest.mark.slow
def test_a_global_that_a_reverse_rule_reads_is_seen_in_a_loop_that_jax_has_traced_before():
    settings = {}
    scale = jax.custom_vjp(lambda p: p)
    scale.defvjp(lambda p: (p, None), lambda _, cotangent: (settings["k"] * cotangent,))

    def body(carry, _):
        return scale(carry), None

    def solution(p):
        return jl.root(lambda x: x - lax.scan(body, p, length=1)[0], 0.0).x

    for settings["k"] in (2.0, 3.0):
        chex.assert_trees_all_close(jax.grad(solution)(1.0), settings["k"])


def test_rules_that_differ_only_in_which_argument_moves_are_told_apart():
    def product(k):
        function = jax.custom_jvp(jnp.multiply)
        function.defjvp(lambda a, t: (a[0] * a[1], t[0] * a[1] if k == 2 else a[0] * t[1]))
        return function

    assert_tells_apart(product)


def test_a_rule_that_refuses_one_argument_counts_in_the_others():
    def picky(k):
        def rule(primals, tangents):
            assert isinstance(tangents[0], jax.custom_derivatives.SymbolicZero)
            return sum(primals), k * tangents[1]

        function = jax.custom_jvp(jnp.add)
        function.defjvp(rule, symbolic_zeros=True)
        return lambda x, p: x - function(jnp.ones(()), p)

    assert_tells_apart(picky)


def test_describing_a_reverse_rule_that_refuses_a_parameter_leaves_it_usable():
    def forward(x, p):
        assert not p.perturbed
        return x.value * p.value, p.value

    scale = jax.custom_vjp(jnp.multiply)
    scale.defvjp(forward, lambda p, cotangent: (p * cotangent, None), symbolic_zeros=True)
    found = jax.jit(lambda p: jl.root(lambda x: scale(x, p) - 1, 0.0).x)(4.0)
    chex.assert_trees_all_close(found, 0.25)


@contextmanager
def upgraded(flag):
    if flag not in jax.config.values:
        pytest.skip(f"This JAX has no `{flag}`.")
    before = jax.config.values[flag]
    jax.config.update(flag, True)
    try:
        yield
    finally:
        jax.config.update(flag, before)


@pytest.mark.parametrize(
    ("flag", "rule"), [("jax_custom_vjp3", reverse_rule), ("jax_custom_jvp3", forward_rule)]
)
def test_an_upgraded_rule_is_part_of_the_key(flag, rule):
    with upgraded(flag):
        assert_tells_apart(lambda k: lambda x, p: x - rule(k)(p))


@pytest.mark.parametrize("entry", entries("root, in args")[:3])
def test_an_upgraded_custom_vjp_is_solved_in_reverse_mode(entry):
    with upgraded("jax_custom_vjp3"):
        sine = jax.custom_vjp(lambda u: jnp.sin(u))
        sine.defvjp(lambda u: (jnp.sin(u), u), lambda u, cotangent: (cotangent * jnp.cos(u),))
        solve = {
            "least_squares": lambda p: jl.least_squares(lambda x: sine(x) - p, 0.0),
            "root, in args": lambda p: jl.root(lambda x, p: sine(x) - p, 0.0, p),
            "minimize": lambda p: jl.minimize(lambda x: (sine(x) - p) ** 2, 0.0),
        }[entry]
        heights = jnp.array([0.5, 0.25])
        chex.assert_trees_all_close(solve(0.5).x, np.pi / 6, rtol=1e-5)
        chex.assert_trees_all_close(jax.vmap(solve)(heights).x, np.arcsin(heights), rtol=1e-5)
