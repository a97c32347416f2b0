"""A lanewise function composes as the plain function does."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_lite.backends.lanewise import lanewise
from tests.backends.solves import KERNEL


def plain(a, b, count):
    return {"outer": jnp.outer(a**3, b) * count, "total": a @ a / b.sum(), "next": count + 1}


def staged(a, b, count):
    return lanewise(plain, a, b, count)


def nested(function):
    return jax.vmap(jax.vmap(function, (None, 1, None)), (0, None, 0))


def total(function):
    return lambda *args: sum(jnp.sum(function(*args)[key] ** 2) for key in ("outer", "total"))


TRANSFORMS = {
    "nested vmap": nested,
    "grad of vmap": lambda f: jax.grad(total(nested(f)), (0, 1)),
    "vmap of grad": lambda f: nested(jax.grad(total(f), (0, 1))),
    "hessian": lambda f: jax.hessian(total(nested(f)), 1),
    "reverse twice": lambda f: jax.jacrev(jax.grad(total(nested(f)), 1), 1),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(total(nested(f)))),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_transformations_give_what_they_do_for_the_plain_function(transform):
    rng = np.random.default_rng(0)
    args = rng.random((5, 11)), rng.random((2, 3)), np.arange(5)
    function = jax.jit(transform(staged))
    assert KERNEL in function.lower(*args).as_text()
    chex.assert_trees_all_close(function(*args), jax.jit(transform(plain))(*args), rtol=1e-12)


def test_it_runs_outside_jit_and_on_an_empty_batch():
    for size in (0, 3):
        args = np.ones((size, 2)), np.ones((2, 3)), np.arange(size)
        chex.assert_trees_all_close(nested(staged)(*args), nested(plain)(*args))


def test_a_large_shared_operand_has_no_cotangent_for_each_problem():
    def loss(weights, rows, apply=lanewise):
        return jax.vmap(lambda row: apply(lambda w, r: (w @ r) ** 2, weights, row))(rows).sum()

    rng = np.random.default_rng(0)
    weights, rows = rng.random((30, 40)), rng.random((500, 40))
    gradient = jax.jit(jax.grad(loss))
    assert "500x30x40" not in gradient.lower(weights, rows).as_text()
    expected = jax.grad(loss)(weights, rows, lambda function, *args: function(*args))
    chex.assert_trees_all_close(gradient(weights, rows), expected, rtol=1e-12)
