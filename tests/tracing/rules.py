"""Functions whose custom rules differ where their values do not."""

import jax
import jax.numpy as jnp


def forward_rule(k):
    """The identity, with slope `k`."""
    function = jax.custom_jvp(lambda p: p)
    function.defjvps(lambda tangent, *_: k * tangent)
    return function


def reverse_rule(k):
    function = jax.custom_vjp(lambda p: p)
    function.defvjp(lambda p: (p, None), lambda _, cotangent: (k * cotangent,))
    return function


def symbolic_reverse_rule(k):
    function = jax.custom_vjp(lambda p: p)
    function.defvjp(lambda p: (p.value, None), lambda _, c: (k * c,), symbolic_zeros=True)
    return function


def exp_until(order, k):
    """`exp`, whose derivative of this order is `k` times too large."""
    function = jax.custom_jvp(jnp.exp)
    slope = (lambda x: k * jnp.exp(x)) if order == 1 else exp_until(order - 1, k)
    function.defjvps(lambda tangent, _, x: slope(x) * tangent)
    return function
