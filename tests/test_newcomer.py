"""What a user of SciPy, Equinox, Flax or diffrax tries first works, or says what to write."""

import inspect
import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxopt_lite as jl
from jaxopt_lite.core.registry import METHODS
from jaxopt_lite.interface import advice
from tests.compilations import count_compilations

T = np.linspace(0.0, 2.0, 8)
Y = 2 * np.exp(-0.7 * T)
FRAME = pd.DataFrame({"t": T, "y": Y})


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def misfit(p, t, y):
    return decay(t, *p) - y


def bowl(x):
    return jnp.sum((x - 1) ** 2)


CALLS = {
    "curve_fit": ((decay, T, Y, [1, 1]), {}),
    "ransac": ((decay, T, Y, [1, 1]), {"threshold": 1, "key": jax.random.key(0)}),
    "least_squares": ((jnp.sin, [1, 1]), {}),
    "minimize": ((bowl, [0, 0]), {}),
    "minimize_scalar": ((bowl,), {}),
    "root": ((jnp.sin, [1, 1]), {}),
    "linprog": (([1, 1],), {}),
    "quadprog": ((np.eye(2), [1, 1]), {}),
    "sdp": ((np.eye(2), np.eye(2)[None], [1]), {}),
}


def call(entry, *more, **keywords):
    args, required = CALLS[entry]
    return getattr(jl, entry)(*args, *more, **required, **keywords)


@pytest.mark.parametrize("entry", CALLS)
@pytest.mark.parametrize(
    ("keyword", "remedy"),
    [
        ("bounds", "lower="),
        ("constraints", "leq=|A_ub="),
        ("jac", "JAX derives"),
        ("hess", "JAX derives"),
        ("options", "maxiter="),
        ("callback", "history=True"),
        ("maxfev", "maxiter="),
        ("xtol", "`tol=`"),
        ("maxitre", "Did you mean 'maxiter'"),
        ("zzz", "It takes .*maxiter"),
    ],
)
def test_a_foreign_keyword_names_ours(entry, keyword, remedy):
    with pytest.raises(TypeError, match=f"`{entry}` has no `{keyword}`.*({remedy})"):
        call(entry, **{keyword: None})


def test_every_mistake_of_a_call_is_told_at_once():
    with pytest.raises(TypeError, match=r"(?s)`bounds`.*`maxfev`.*needs `p0`.*all ones"):
        jl.curve_fit(decay, T, Y, bounds=(0, 9), maxfev=99)


@pytest.mark.parametrize(
    ("entry", "theirs", "ours"),
    [
        ("minimize", "SLSQP", "'sqp'"),
        ("minimize", "TNC", "'trust-steihaug'"),
        ("minimize", "trust-constr", "'interior-point'"),
        ("minimize", "lm", "a method of .*`least_squares`"),
        ("curve_fit", "trf", "'lm'"),
        ("least_squares", "dogbox", "'dogleg'"),
        ("minimize_scalar", "Bounded", "'brent'"),
        ("root", "hybr", "'newton'"),
        ("root", "brentq", "'brent'"),
        ("linprog", "highs", "'interior-point'"),
        ("linprog", "highs-ds", "'simplex'"),
    ],
)
def test_a_foreign_method_names_the_nearest_of_ours(entry, theirs, ours):
    with pytest.raises(ValueError, match=rf"\. (In its place use|It is) {ours}"):
        call(entry, method=theirs)


@pytest.mark.parametrize("entry", sorted(advice._METHODS.keys() & METHODS.keys()))
def test_advice_names_only_methods_that_exist(entry):
    named = re.findall("'(.+?)'", " ".join(advice._METHODS[entry].values()))
    assert named
    assert set(named) <= set(METHODS[entry])


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda: call("minimize", "BFGS"), "method='BFGS'"),
        (lambda: call("minimize", (), "BFGS"), "method='BFGS'"),
        (lambda: call("curve_fit", np.ones(8)), "Name the others: sigma"),
        (lambda: call("linprog", None, None, None, None, (0, 1)), "Name the others: lower"),
        (lambda: call("linprog", integrality=1), "`milp`"),
        (lambda: call("minimize_scalar", (0, 2)), "bracket are `lower=`"),
        (lambda: call("minimize_scalar", bracket=(0, 2)), "`lower=`"),
        (lambda: call("minimize", leq=[bowl, bowl]), "one function"),
        (lambda: call("minimize", eq={"type": "eq", "fun": bowl}), "one function"),
        (lambda: jl.root(bowl, 0, 2), "bracket are `lower=`"),
        (lambda: jl.least_squares(bowl, [1, 1], jax.grad(bowl)), "JAX derives"),
        (lambda: jl.least_squares(misfit, [1, 1], args=[T, Y]), "write a tuple"),
        (lambda: jl.minimize(lambda x, y: x * y, [1, 1]), "in the first argument"),
        (lambda: jl.minimize(lambda x, a: a @ x, T, (T,), eq=bowl), "the same `args`"),
        (lambda: jl.curve_fit(lambda t, p: p[0] * t + p[1], T, Y, [1, 1]), "as one argument"),
        (lambda: jl.curve_fit(lambda x, a: a * x["t"], FRAME, Y, [1]), r"dict\(frame"),
        (lambda: jl.curve_fit(lambda x, a: a * x.t, FRAME, Y, [1]), r"dict\(frame"),
        (lambda: jl.curve_fit(decay, FRAME.assign(name="a"), Y, [1, 1]), r"dict\(frame"),
    ],
)
def test_a_misplaced_argument_is_told_its_place(mistake, remedy):
    with pytest.raises(TypeError, match=remedy):
        mistake()


def fill(x):
    out = np.zeros(1)
    out[0] = x.sum()
    return out


def overwrite(x):
    x[...] = 0
    return x


@pytest.mark.parametrize("entry", ["least_squares", "minimize", "root", "minimize_scalar"])
@pytest.mark.parametrize(
    ("fun", "remedy"),
    [
        (np.exp, "`fun`.*jnp.exp"),
        (scipy.special.erf, "`fun`.*jax.scipy"),
        (lambda x: x * FRAME.t, "`fun`.*to_numpy"),
        (lambda x: math.exp(x.sum()), "`fun`.*jnp.exp"),
        (lambda x: x if x > 0 else -x, "`fun`.*jnp.where"),
        (lambda x: x[x > 0], "`fun`.*jnp.where"),
        (fill, r"`fun`.*\.at\[i\]"),
        (overwrite, r"\.at\["),
    ],
)
def test_an_untraceable_function_is_told_its_translation(entry, fun, remedy):
    with pytest.raises(TypeError, match=remedy):
        getattr(jl, entry)(fun, x0=[1.0])


def test_an_error_of_the_users_own_passes_through():
    error = TypeError("mine")

    def fun(x):
        raise error

    with pytest.raises(TypeError) as caught:
        jl.minimize(fun, 1.0)
    assert caught.value is error


@pytest.mark.parametrize("entry", CALLS)
def test_an_entry_point_keeps_its_signature_and_docstring(entry):
    function = getattr(jl, entry)
    parameters = inspect.signature(function).parameters
    assert function.__name__ == entry
    assert "maxiter" in parameters
    assert all(f"{name}:" in function.__doc__ for name in parameters)


def test_a_dataframe_is_a_matrix_and_its_dict_has_the_columns():
    by_position = jl.curve_fit(lambda x, *p: decay(x[:, 0], *p), FRAME, FRAME.y, [1, 1])
    by_name = jl.curve_fit(lambda x, *p: decay(x["t"], *p), dict(FRAME), FRAME.y, [1, 1])
    assert_allclose([by_position.x, by_name.x], [[2, 0.7]] * 2)


def equinox_net():
    eqx = pytest.importorskip("equinox")
    layers = [eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(0)), eqx.nn.Dropout(0.5, True)]
    return eqx.nn.Sequential(layers), lambda net, x: jax.vmap(net)(x)


def nnx_net():
    nnx = pytest.importorskip("flax.nnx")
    first, last = (nnx.Linear(*shape, rngs=nnx.Rngs(0)) for shape in ((1, 2), (2, 1)))
    net = nnx.Sequential(first, jnp.tanh, last)
    return net, lambda net, x: net(x)


def linen_net():
    linen = pytest.importorskip("flax.linen")
    net = linen.Sequential([linen.Dense(2), jnp.tanh, linen.Dense(1)])
    return net.init(jax.random.key(0), T[:, None]), net.apply


@pytest.mark.slow
@pytest.mark.parametrize("make", [equinox_net, nnx_net, linen_net])
def test_a_module_is_a_start_and_comes_back_as_one(make):
    net, apply = make()

    def fit(y):
        return jl.least_squares(lambda net: apply(net, T[:, None])[:, 0] - y, net, maxiter=100)

    result = fit(Y)
    chex.assert_trees_all_equal_structs(result.x, net)
    assert_allclose(apply(result.x, T[:, None])[:, 0], Y, atol=0.01)
    with count_compilations() as compiled:
        fit(Y + 1)
    assert not compiled

    second = jax.tree.map(lambda leaf: leaf[1], jax.jit(jax.vmap(fit))(np.stack([Y, Y / 2])).x)
    assert_allclose(apply(second, T[:, None])[:, 0], Y / 2, atol=0.01)


def test_the_settings_of_a_module_are_no_variables():
    eqx = pytest.importorskip("equinox")

    class Power(eqx.Module):
        scale: jax.Array
        shift: float
        shape: tuple
        degree: int
        negated: bool
        kind: str
        link: object

        def __call__(self, t):
            power = math.prod([t] * self.degree) if self.kind == "power" else t
            value = self.link(self.scale * power + self.shift).reshape(self.shape)
            return -value if self.negated else value

    start = Power(jnp.ones(()), 0.0, (8,), 2, True, "power", jnp.positive)
    fit = jl.curve_fit(lambda t, curve: curve(t), T, 1 - 3 * T**2, start)
    assert_allclose([fit.x.scale, fit.x.shift], [3, -1])
    assert fit.cov.shape == (2, 2)
    settings = jax.tree.leaves(fit.x)[2:]
    assert [(type(leaf), leaf) for leaf in settings] == [
        (type(leaf), leaf) for leaf in jax.tree.leaves(start)[2:]
    ]


def test_a_module_with_a_random_key_is_told_to_split():
    nnx = pytest.importorskip("flax.nnx")
    with pytest.raises(TypeError, match=r"`x0` holds a random key.*nnx\.split"):
        jl.minimize(lambda net: 0.0, nnx.Dropout(0.5, rngs=nnx.Rngs(0)))


def integrated(adjoint):
    diffrax = pytest.importorskip("diffrax")

    def model(t, height, rate):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, y, rate: -rate * y), diffrax.Bosh3(), 0.0, 2.0, 0.1, height,
            rate, saveat=diffrax.SaveAt(ts=t), adjoint=getattr(diffrax, adjoint)(), max_steps=32,
        ).ys  # fmt: skip

    return model


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["RecursiveCheckpointAdjoint", "ForwardMode"])
def test_a_batch_of_fits_through_diffrax(adjoint):
    model = integrated(adjoint)
    fits = jax.jit(jax.vmap(lambda y: jl.curve_fit(model, T, y, [1, 1])))(np.stack([Y, Y**2]))
    assert fits.success.all()
    assert_allclose(fits.x, [[2, 0.7], [4, 1.4]], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["ForwardMode", "DirectAdjoint"])
def test_a_fit_through_diffrax_has_the_gradient_of_the_closed_form(adjoint):
    model, y, step = integrated(adjoint), Y + 0.05 * np.cos(9 * T), 1e-4

    def rate(y):
        return jl.least_squares(lambda p: model(T, *p) - y, [1.0, 1.0]).x[1]

    def reference(y):
        return scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, y, ftol=1e-14)[0][1]

    slopes = [(reference(y + e) - reference(y - e)) / (2 * step) for e in step * np.eye(8)]
    assert_allclose(jax.jit(jax.grad(rate))(y), slopes, atol=1e-3)


@pytest.mark.slow
def test_the_gradient_of_a_fit_names_the_adjoints_of_diffrax_that_allow_it():
    model = integrated("RecursiveCheckpointAdjoint")
    with pytest.raises(TypeError, match="ForwardMode"):
        jax.eval_shape(jax.grad(lambda y: jl.curve_fit(model, T, y, [1, 1]).x[1]), Y)
