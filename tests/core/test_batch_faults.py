"""A lane of a batch computes what the function computes alone."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.sharding import Mesh, PartitionSpec

import jaxopt_lite as jl
from jaxopt_lite.backends.xla.lanes_last import vmap_last
from jaxopt_lite.tracing.control import any_lane, when
from jaxopt_lite.tracing.fingerprint import primitive_names
from jaxopt_lite.tracing.program import trace
from jaxopt_lite.tracing.rewrite import replay
from tests.compilations import count_compilations

slow = pytest.mark.slow

SOLVES = {
    "least_squares": lambda residual: jl.least_squares(residual, 0.0),
    "minimize": lambda residual: jl.minimize(lambda x: residual(x) ** 2, 0.0),
    "constrained": lambda residual: jl.minimize(lambda x: x**2, 0.0, eq=residual),
    "root": lambda residual: jl.root(residual, 0.0),
}


def assert_solves(result, expected):
    assert np.all(result.success), result.message
    chex.assert_trees_all_close(result.x, np.asarray(expected, float), rtol=1e-5, atol=1e-6)


def by_platform(x):
    return lax.platform_dependent(x, cpu=lambda v: 2 * v, default=lambda v: 3 * v)


def only_elsewhere(x):
    """Has a branch that does not lower for a CPU."""
    elsewhere = Primitive("elsewhere")
    elsewhere.def_abstract_eval(lambda aval: aval)
    return (
        lax.platform_dependent(
            cpu=lambda: 2.0 * jnp.ones(()), default=lambda: elsewhere.bind(jnp.ones(()))
        )
        * x
    )


def half_product(row):
    """Its terms overflow, or round, unless they are summed in float32."""
    return jnp.dot(jnp.array([300, -300], jnp.float16), row.astype(jnp.float16)).astype(float)


ROWS = np.array([[201.0, 200.875], [301.0, 300.0]])


def twice_under(name):
    def twice(x):
        return 2 * x

    twice.__name__ = name
    return jax.jit(twice)


FAULTS = {  # a residual of `x` and a row, and its root for each of `ROWS`
    "platform_dependent": (lambda x, row: by_platform(x) - row[0], ROWS[:, 0] / 2),
    "half precision": (lambda x, row: x - half_product(row), [37.5, 300]),
    "a name of ours": (lambda x, row: twice_under("any_lane")(x) - row[0], ROWS[:, 0] / 2),
}


@pytest.mark.parametrize(
    ("entry", "fault"),
    [
        pytest.param(entry, fault, marks=() if i == j == 0 else slow)
        for i, entry in enumerate(["least_squares", "minimize"])
        for j, fault in enumerate(FAULTS)
    ]
    + [pytest.param("constrained", "platform_dependent", marks=slow)],
)
def test_a_lane_finds_the_root_of_the_function_alone(entry, fault):
    residual, roots = FAULTS[fault]
    assert_solves(jax.vmap(lambda row: SOLVES[entry](lambda x: residual(x, row)))(ROWS), roots)


@pytest.mark.parametrize(
    "function",
    [
        by_platform,
        only_elsewhere,
        half_product,
        twice_under("any_lane"),
        lambda row: jnp.diagonal(jnp.outer(row, row)),
        lambda row: jnp.dot(row > 250, row > 0),
    ],
    ids=["platform", "foreign branch", "half", "name", "diagonal", "boolean product"],
)
def test_the_fast_path_is_exact_for_what_only_a_derivative_rule_may_hold(function):
    last = vmap_last(function, (jax.ShapeDtypeStruct((2,), float),), [True])
    found = jnp.moveaxis(jax.jit(last)(ROWS.T), -1, 0)
    chex.assert_trees_all_equal(found, jnp.stack([jax.jit(function)(row) for row in ROWS]))


def test_the_fast_path_still_skips_a_branch_that_no_lane_takes():
    def rare(x):
        return when(x > 0, lambda: jnp.sin(x), x), any_lane(x > 0)

    last = vmap_last(rare, (jax.ShapeDtypeStruct((), float),), [True])
    assert "cond" in primitive_names(jax.make_jaxpr(last)(np.ones(3)).jaxpr)
    chex.assert_trees_all_equal(last(np.array([-1.0, 1.0]))[1], np.array([True, True]))


def code(function):
    return trace("fun", function, np.ones(3)).code


def own_primitive(name):
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda aval: aval)
    return primitive.bind


@pytest.mark.parametrize(
    "function",
    [
        own_primitive("unheard_of"),
        own_primitive("exp"),
        lambda x: x.astype(jnp.bfloat16) * 3,
        lambda x: jnp.dot(x, x, precision="BF16_BF16_F32"),
        lambda x: jax.jit(jnp.sort)(x),
    ],
    ids=["unknown", "namesake", "bfloat16", "algorithm", "nested"],
)
def test_only_known_arithmetic_takes_the_fast_path(function):
    assert not code(function).is_plain


def test_everyday_models_take_the_fast_path():
    def model(x):
        peak = jnp.exp(-jnp.square(x)) + jax.scipy.special.erf(x) + jnp.clip(x, 0, 1) ** x[0]
        step = jax.nn.sigmoid(x) + jax.nn.softplus(x) + jnp.where(x > 0, jnp.sinc(x), jnp.arcsin(x))
        return jnp.trace(jnp.outer(peak, step)) + x @ x

    assert code(model).is_plain


@pytest.mark.parametrize(
    ("function", "may_kink"),
    [
        (own_primitive("unheard_of"), True),
        (lambda x: x - x.astype(int), True),
        (lambda x: jnp.cbrt(x**2), True),
        (lambda x: jnp.arccos(jnp.cos(x)), True),
        (lambda x: x.at[0].max(1.0), True),
        (lambda x: lax.reduce_window(x, -jnp.inf, lax.max, (2,), (1,), "VALID"), True),
        (jl.derivatives.black_box(np.abs), True),
        (jax.nn.relu, True),
        (lambda x: jnp.exp(x) @ jnp.log1p(x**2) / jnp.tanh(x[0]), False),
        (lambda x: jnp.sin(x[jnp.arange(3) % 2]), False),
    ],
)
def test_only_known_smooth_operations_rule_out_a_kink(function, may_kink):
    assert code(function).may_kink == may_kink


@slow
def test_a_minimum_at_the_kink_of_an_unlisted_operation_moves_with_it():
    def solution(p):
        def objective(x):
            return jnp.stack([x - p]).at[0].max(p - x)[0] + x**2 / 10

        return jl.minimize_scalar(objective, lower=-3.0, upper=3.0).x

    chex.assert_trees_all_close(jax.value_and_grad(solution)(1.0), (1.0, 1.0), rtol=1e-4)


def normal(key):
    return jax.random.normal(key, ())


def keys_of(impl, count):
    return jax.random.split(jax.random.key(0, impl=impl), count)


@pytest.mark.parametrize(
    "entry", ["root", *(pytest.param(e, marks=slow) for e in ("least_squares", "minimize"))]
)
def test_each_lane_draws_from_its_own_rbg_key(entry):
    keys = keys_of("rbg", 300)  # more than the pool holds
    result = jax.vmap(lambda key: SOLVES[entry](lambda x: x - normal(key)))(keys)
    assert_solves(result, lax.map(normal, keys))
    assert np.abs(result.fun).max() < 1e-6


@slow
def test_a_batch_with_rbg_keys_differentiates_and_compiles_once():
    def solution(p, key):
        return jl.root(lambda x: x - p * normal(key), 0.0).x

    keys = keys_of("rbg", 5)
    slopes = jax.vmap(jax.grad(solution), (None, 0))
    chex.assert_trees_all_close(slopes(2.0, keys), lax.map(normal, keys))
    with count_compilations() as compilations:
        slopes(3.0, keys)
    assert not compilations
    batch = jl.solve_batch(lambda key: solution(1.0, key), keys)
    chex.assert_trees_all_close(batch, lax.map(normal, keys))


@slow
def test_a_random_search_with_an_rbg_key_takes_the_course_that_it_takes_alone():
    def search(key):
        method = jl.Genetic(polish=False)
        return jl.minimize_global(
            lambda x: x @ x, lower=[-1.0, -1.0], upper=2.0, key=key, method=method, maxiter=3
        ).x

    keys = keys_of("rbg", 3)
    chex.assert_trees_all_close(jax.vmap(search)(keys), jnp.stack(list(map(search, keys))))


@jax.custom_jvp
def forward_noise(x, key):
    return x * normal(key)


forward_noise.defjvp(lambda a, t: (forward_noise(*a), t[0] * normal(a[1])))


@jax.custom_vjp
def reverse_noise(x, key):
    return x * normal(key)


reverse_noise.defvjp(lambda x, k: (x * normal(k), k), lambda k, c: (c * normal(k), None))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, key: x * normal(jax.random.fold_in(jax.random.split(key)[1], 3)),
        lambda x, key: lax.fori_loop(0, 2, lambda _, y: y * normal(key), x),
        lambda x, key: lax.cond(x > 0, lambda: x * normal(key), lambda: x),
        lambda x, key: x * lax.rng_bit_generator(jax.random.key_data(key), ())[1],
        pytest.param(lambda x, key: jax.random.gamma(key, x), marks=slow),
        forward_noise,
        reverse_noise,
    ],
    ids=["split", "loop", "cond", "raw", "gamma", "custom_jvp", "custom_vjp"],
)
def test_a_nested_draw_and_its_derivative_are_those_of_the_lane(function):
    def both(key):
        program = trace("fun", lambda x: function(x, key), np.ones(()))
        return jax.value_and_grad(program)(jnp.full((), 2.0))

    keys = keys_of("unsafe_rbg", 3)
    alone = lax.map(lambda key: jax.value_and_grad(function)(2.0, key), keys)
    chex.assert_trees_all_close(jax.jit(jax.vmap(both))(keys), alone)


def draw(partitionable, seed=0):
    with jax.threefry_partitionable(partitionable):
        return jax.random.normal(jax.random.key(seed), (3,))


def bits(partitionable, seed=0):
    """As `draw`, but with no `jit` around the equation to carry the setting."""
    with jax.threefry_partitionable(partitionable):
        return jax.random.bits(jax.random.key(seed), (3,), jnp.uint8).astype(float)


@pytest.mark.parametrize("sample", [draw, bits])
def test_the_context_of_an_equation_is_in_the_key_and_in_a_replay(sample):
    programs = [trace("fun", lambda x, f=f: x + sample(f), np.zeros(3)) for f in (True, False)]
    assert programs[0].code != programs[1].code
    for program, flag in zip(programs, (True, False), strict=True):
        (found,) = replay(program.code.jaxpr, [*program.consts, np.zeros(3)])
        chex.assert_trees_all_close(found, sample(flag))


@slow
@pytest.mark.parametrize("solve", [jl.least_squares, jl.root])
def test_a_batch_keeps_the_context_of_an_equation(solve):
    for flag in (True, False):
        result = jax.vmap(lambda s, f=flag: solve(lambda x: x - bits(f, s), np.zeros(3)))(
            np.arange(2)
        )
        assert_solves(result, [bits(flag, seed) for seed in range(2)])


@slow
def test_a_function_first_traced_in_an_explicit_mesh_runs_on_each_device():
    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(mesh):
        data = jax.device_put(np.arange(1.0, 5.0), PartitionSpec("i"))
        found = jax.jit(jax.vmap(lambda a: jl.root(lambda x: jnp.sinh(x) - a, 0.0).x))(data)
        level = jl.minimize(lambda x: jnp.sum((x - data) ** 2), 0.0).x
        named = jl.root(lambda x: x - jnp.ones((), out_sharding=PartitionSpec()), 0.0).x
    chex.assert_trees_all_close(np.asarray(found), np.arcsinh(np.arange(1.0, 5.0)))
    chex.assert_trees_all_close([float(level), float(named)], [2.5, 1.0])


def test_the_limit_on_a_history_counts_the_whole_batch():
    def history(count):
        def solve(c):
            return jl.root(lambda x: x - c, np.zeros(2), history=True, maxiter=9_999).history.x

        return jax.eval_shape(jax.vmap(jax.vmap(solve)), np.ones((count, 100)))

    chex.assert_shape(history(10), (10, 100, 10_000, 2))
    with pytest.raises(ValueError, match=r"`history=True`.*100,000 problems.*fewer problems"):
        history(1000)


def over_named_axis(how, solve):
    data = jnp.array([1.0, 3.0])
    if how == "vmap":
        return jax.vmap(solve, axis_name="i")(data)
    mesh, split = Mesh(np.array(jax.devices()), ("i",)), PartitionSpec("i")
    return jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=split, out_specs=split))(data)


@pytest.mark.parametrize("how", ["vmap", pytest.param("shard_map", marks=slow)])
def test_a_collective_of_the_data_works(how):
    def solve(a):
        return jl.root(lambda x: x - a / lax.psum(a, "i") - lax.axis_index("i"), 0.0)

    assert_solves(over_named_axis(how, solve), [0.25, 1.75])


@pytest.mark.parametrize("how", ["vmap", "shard_map"])
@pytest.mark.parametrize("entry", SOLVES)
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
def test_a_collective_of_the_variables_is_refused(how, entry, wrap):
    def solve(a):
        return SOLVES[entry](wrap(lambda x: lax.pmean(x - a, "i")))

    with pytest.raises(TypeError, match=r"`(fun|eq)` has a collective over the named axis 'i'"):
        over_named_axis(how, solve)


@slow
def test_a_collective_over_an_axis_of_the_functions_own_works():
    mesh, data = Mesh(np.array(jax.devices()), ("i",)), jnp.array([1.0, 3.0])

    def cost(x):
        return jax.shard_map(
            lambda share: lax.psum(((x - share) ** 2).sum(), "i"),
            mesh=mesh,
            in_specs=PartitionSpec("i"),
            out_specs=PartitionSpec(),
        )(data)

    assert_solves(jl.minimize(cost, 0.0), 2.0)
    mean = jax.vmap(lambda x, a: lax.pmean(x - a, "i"), (None, 0), None, axis_name="i")
    assert_solves(jl.root(lambda x: mean(x, data), 0.0), 2.0)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_long_python_loop_in_a_model_needs_no_deep_recursion(backend):
    def euler(t, a, b):
        y = a * jnp.ones_like(t)
        for _ in range(150):
            y = y * (1 - b * t / 150)
        return y

    t = np.linspace(0, 2, 12)
    ys = np.stack([euler(t, 2.0, 1.0), euler(t, 1.5, 0.7)])
    with jl.backend(backend):
        found = jax.vmap(lambda y: jl.curve_fit(euler, t, y, [1.0, 0.5]).x)(ys)
    np.testing.assert_allclose(found, [[2, 1], [1.5, 0.7]], rtol=1e-6)


@slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_batch_and_its_gradient_leak_no_tracer(backend):
    def total(targets):
        return jax.vmap(lambda a: jl.least_squares(lambda x: x**3 - a, 1.0).x)(targets).sum()

    with jl.backend(backend), jax.checking_leaks():
        slopes = jax.grad(total)(np.array([1.0, 8.0]))
    np.testing.assert_allclose(slopes, [1 / 3, 1 / 12], rtol=1e-6)
