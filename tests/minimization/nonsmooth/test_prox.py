"""Each operator against the definition: `(v - prox(v)) / step` is a subgradient at `prox(v)`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite import prox

W = np.array([[0.0, 0.5, 2.0], [1.0, 0.1, 0.7]])
PENALTIES = {
    "l1": (prox.l1(W), lambda x: np.sum(W * abs(x))),
    "shifted": (prox.l1(0.7).shifted(W), lambda x: 0.7 * np.sum(abs(x - W))),
    "squared_l2": (prox.squared_l2(W), lambda x: np.sum(W * x * x) / 2),
    "elastic_net": (prox.elastic_net(W, 2.0), lambda x: np.sum(W * abs(x) + x * x)),
    "l2": (prox.l2(3.0), lambda x: 3 * np.linalg.norm(x)),
    "group_l1": (prox.group_l1(1.5, axis=0), lambda x: 1.5 * np.linalg.norm(x, axis=0).sum()),
    "nuclear": (prox.nuclear(1.5), lambda x: 1.5 * np.linalg.norm(x, "nuc")),
}
SETS = {
    "box": (prox.box(-W, 0.5), lambda x: max((-W - x).max(), x.max() - 0.5)),
    "non_negative": (prox.non_negative(), lambda x: -x.min()),
    "simplex": (prox.simplex(2.0), lambda x: max(-x.min(), abs(x.sum() - 2))),
    "l1_ball": (prox.l1_ball(4.0), lambda x: abs(x).sum() - 4),
    "l2_ball": (prox.l2_ball(2.0), lambda x: np.linalg.norm(x) - 2),
    "hyperplane": (prox.hyperplane(W, 1.0), lambda x: abs(np.sum(W * x) - 1)),
    "halfspace": (prox.halfspace(W, 1.0), lambda x: np.sum(W * x) - 1),
}
POINTS, STEP = np.random.default_rng(0).normal(size=(60, 2, 3)), 0.8


def images(term):
    def everything(v):
        near = term.prox(v, STEP)
        return near, term(v), term(near), term.conjugate_prox(v / STEP, 1 / STEP)

    return map(np.asarray, jax.jit(jax.vmap(everything))(POINTS))


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_has_its_value_and_its_operator_leaves_a_subgradient(name):
    term, value = PENALTIES[name]
    near, at_points, _, dual = images(term)
    assert_allclose(at_points, list(map(value, POINTS)))
    assert_allclose(near + STEP * dual, POINTS, atol=1e-13)  # Moreau's identity
    for v, x in zip(POINTS[:10], near, strict=False):
        for z in (*near, *(x + 0.01 * POINTS)):
            assert value(z) >= value(x) + np.sum((v - x) / STEP * (z - x)) - 1e-12


@pytest.mark.parametrize("name", SETS)
def test_a_set_is_zero_inside_and_its_operator_finds_the_nearest_point(name):
    term, excess = SETS[name]
    near, at_points, at_near, _ = images(term)
    assert_allclose(at_points, [np.inf if excess(v) > 0 else 0 for v in POINTS])
    assert not at_near.any()
    assert max(map(excess, near)) < 1e-13
    assert np.einsum("aij,abij->ab", POINTS - near, near[None] - near[:, None]).max() < 1e-12


def test_a_dict_of_weights_may_name_only_the_keys_to_penalise():
    x = {"bias": np.array(3.0), "slopes": np.array([3.0, -0.5])}
    near = jax.jit(prox.l1({"slopes": 1.0}).prox)(x)
    assert_allclose([near["bias"], *near["slopes"]], [3, 2, 0])


def test_the_envelope_of_the_absolute_value_is_hubers_loss():
    x = np.array([-3.0, -1.0, 0.0, 0.5, 2.5])
    envelope = prox.moreau_envelope(prox.l1(), 2.0)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(envelope)))(x)
    assert_allclose(values, np.where(abs(x) < 2, x * x / 4, abs(x) - 1))
    assert_allclose(slopes, np.clip(x / 2, -1, 1))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("weight", lambda: prox.l1([1.0, -1.0])),
        ("weight", lambda: prox.l2([1.0, 1.0])),
        ("weight", lambda: prox.l1([1.0, 1.0])(np.ones(3))),
        ("weight", lambda: prox.l1({"typo": 1.0})({"a": 1.0})),
        ("radius", lambda: prox.l2_ball(0.0)),
        ("lower", lambda: prox.box(1.0, 0.0)),
        ("normal", lambda: prox.halfspace([0.0, 0.0], 1.0)),
        ("center", lambda: prox.l1().shifted(np.nan)),
        ("step", lambda: prox.l1().prox(1.0, -1.0)),
        ("prox", lambda: prox.custom(jnp.sum, lambda v, step: v[:1]).prox(np.ones(2))),
    ],
)
def test_a_bad_parameter_is_named(name, call):
    with pytest.raises(ValueError, match=f"`{name}`"):
        call()


def test_parameters_are_read_as_bounds_are():
    ones = np.ones(2)
    assert_allclose(prox.l1((1.0, 0.0)).prox((ones, ones)), [[0, 0], [1, 1]])
    assert_allclose(prox.l1([ones, None]).prox((ones, ones)), [[0, 0], [1, 1]])
    assert_allclose(prox.box([0, None], [1, None]).prox([2.0, 2.0]), [1, 2])
    assert_allclose(prox.group_l1({"w": 1})({"w": np.array([[3.0, 4]]), "b": 2.0}), 5)


def test_a_set_outside_the_bounds_is_infeasible():
    def solve(lower):
        method = jl.ProximalGradient(prox=prox.box(0, 1))
        return jl.minimize(lambda x: (x - 3) ** 2, 0.0, lower=lower, method=method)

    assert solve(2.0).status == jl.Status.INFEASIBLE
    assert solve(0.5).success
    assert solve(0.5).x == 1


def network(seed):
    eqx = pytest.importorskip("equinox")
    layers = [eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(seed)), eqx.nn.Dropout(0.0, True)]
    return eqx.nn.Sequential(layers)


def numbers(net):
    return np.concatenate([np.ravel(a) for a in jax.tree.leaves(net) if hasattr(a, "shape")])


@pytest.mark.parametrize(
    "make",
    [
        lambda other: prox.l1(0.3).shifted(other),
        lambda other: prox.l2_ball(0.5),
        lambda other: prox.hyperplane(other, 1.0),
    ],
)
def test_a_module_is_treated_as_the_vector_of_its_numbers(make):
    net, other = network(0), network(1)
    term, flat = make(other), make(np.r_[numbers(other), 0])  # the rate of dropout is a number too
    vector = np.r_[numbers(net), 0]
    assert_allclose(term(net), flat(vector))
    assert_allclose(prox.moreau_envelope(term)(net), prox.moreau_envelope(flat)(vector))
    for operator in ("prox", "conjugate_prox"):
        moved = getattr(term, operator)(net, STEP)
        chex.assert_trees_all_equal_structs(moved, net)
        assert_allclose(numbers(moved), getattr(flat, operator)(vector, STEP), atol=1e-12)


@pytest.mark.slow
def test_a_solve_takes_a_module_with_weights_for_its_arrays_alone():
    eqx = pytest.importorskip("equinox")
    net = eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(0))
    weight = jax.tree.map(lambda a: 0.25 * (a.ndim - 1), eqx.filter(net, eqx.is_array))
    method = jl.ProximalGradient(prox=prox.l1(weight))
    result = jl.minimize(prox.squared_l2().shifted(net), net, method=method)
    assert result.success
    for found, layer in zip(result.x.layers, net.layers, strict=True):
        assert_allclose(found.weight, layer.weight - np.clip(layer.weight, -0.25, 0.25), atol=1e-9)
        assert_allclose(found.bias, layer.bias)
