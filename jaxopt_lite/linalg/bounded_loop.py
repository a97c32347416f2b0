"""The inner loop of an iterative solve, in a form that reverse mode can pass through."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lite.core.control import scan, when, while_loop

T = TypeVar("T")


def bounded_loop(
    is_running: Callable[[T], Array], body: Callable[[T], T], init: T, limit: int, reversible: bool
) -> T:
    """Repeat `body` while `is_running`, at most `limit` times.

    `reversible` gives the same result from a scan, whose memory in reverse mode grows with `limit`.
    """
    if reversible:

        @jax.checkpoint
        def if_running(state: T, _: None) -> tuple[T, None]:
            return when(is_running(state), lambda: body(state), state), None

        return scan(if_running, init, length=limit)[0]
    return while_loop(
        lambda carry: is_running(carry[0]) & (carry[1] < limit),
        lambda carry: (body(carry[0]), carry[1] + 1),
        (init, jnp.zeros((), jnp.int32)),
    )[0]
