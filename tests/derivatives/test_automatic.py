"""Automatic derivatives in whichever mode a function supports, and their check."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxopt_lite.derivatives import check, differences, gradient, hessian, hvp, jacobian


def looped_cube(x):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, x))[1]


@jax.custom_vjp
def reverse_cube(x):
    return x**3


reverse_cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))

CUBES = pytest.mark.parametrize("cube", [lambda x: x**3, looped_cube, reverse_cube])
X = np.array([1.0, -2.0, 0.5])


def test_textbook_gradient():
    slope = gradient(lambda x: (x[0] * x[1] + jnp.exp(x[0] * x[1])) / x[2])([2, 0, 3])
    assert_allclose(slope, [0, 4 / 3, -1 / 9])


@CUBES
def test_every_derivative_falls_back_to_the_mode_that_works(cube):
    def total(x, a):
        return a * jnp.sum(cube(x))

    assert_allclose(jax.jit(gradient(total))(X, 2.0), 6 * X**2)
    assert_allclose(jax.jit(hessian(total))(X, 2.0), np.diag(12 * X))
    assert_allclose(jax.jit(hvp(total))(X, X, 2.0), 12 * X**2)
    square = np.diag(3 * X**2)
    assert_allclose(jax.jit(jacobian(lambda x: cube(x)[:2]))(X), square[:2])
    assert_allclose(jax.jit(jacobian(lambda x: jnp.tile(cube(x), 2)))(X), np.tile(square, (2, 1)))


@pytest.mark.parametrize("wide", [True, False])
def test_the_mode_follows_the_shape(wide):
    fun, x = (jnp.sum, jnp.ones(500)) if wide else (lambda x: x * jnp.ones(500), jnp.ones(1))
    assert "500,500" not in str(jax.make_jaxpr(jacobian(fun))(x))


def test_pytrees_keep_their_structure_under_vmap_and_grad():
    slope = gradient(lambda p, a: a * p["s"] * jnp.sum(p["v"] ** 2))
    found = jax.vmap(jax.grad(lambda a: slope({"s": 2.0, "v": X}, a)["s"]))(jnp.ones(2))
    assert_allclose(found, [X @ X] * 2)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="`jacobian`"):
        gradient(jnp.sin)(X)
    with pytest.raises(ValueError, match="`v`"):
        hvp(jnp.sum)(X, X[:2])
    with pytest.raises(TypeError, match="black_box"):
        jax.jit(lambda x: differences(np.sin, x))(X)


@pytest.mark.parametrize(("scheme", "order"), [("forward", 1), ("central", 2)])
def test_differences_have_the_order_of_their_scheme(scheme, order):
    coarse, fine = (differences(np.exp, 0.0, scheme=scheme, step=h)[0] - 1 for h in (1e-2, 1e-3))
    assert_allclose(coarse / fine, 10**order, rtol=0.01)


@pytest.mark.parametrize("units", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("x", [[-1.2, 1.0], [1.0, 1.0], [0.0, 0.0]])
@pytest.mark.slow
@pytest.mark.rounding
def test_check_passes_right_derivatives_also_where_they_vanish(x, units, dtype):
    assert check(lambda x: units * (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2), x)


@pytest.mark.rounding
def test_check_finds_a_slightly_wrong_rule_and_a_nan(dtype):
    @jax.custom_jvp
    def sine(x):
        return jnp.sin(x)

    sine.defjvps(lambda t, _, x: 1.02 * jnp.cos(x) * t)
    report = check(lambda x: jnp.stack([1e9 * x[0], x[0] + sine(x[1])]), [1.0, 0.5])
    assert not report
    assert report.worst == (1, 1)
    assert not check(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0.0), -1.0)
