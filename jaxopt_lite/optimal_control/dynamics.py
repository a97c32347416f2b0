"""One interval of a controlled system, in continuous or in discrete time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lite.tracing.control import scan

Field = Callable[[Array, Array], Array]


def _euler(field: Field, t: Array, x: Array, h: Array) -> Array:
    return x + h * field(t, x)


def _rk4(field: Field, t: Array, x: Array, h: Array) -> Array:
    """Take the classical step. As a loop, it has `field` differentiated once and not four times."""

    def stage(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        (slope, total), (node, weight) = carry, row
        slope = field(t + node * h, x + node * h * slope)
        return (slope, total + weight * slope), None

    tableau = np.array([[0, 1], [0.5, 2], [0.5, 2], [1, 1]], x.dtype)
    return x + h / 6 * scan(stage, (jnp.zeros_like(x),) * 2, tableau)[0][1]


INTEGRATORS = {"euler": _euler, "rk4": _rk4}


class Continuous(NamedTuple):
    """`x' = dynamics(t, x, u)` on equal intervals, with the running cost as one more state."""

    dynamics: Callable[..., Any]
    running_cost: Callable[..., Any] | None
    integrator: Callable[..., Array]
    substeps: int
    intervals: int

    def time(self, k: Array, final_time: Array) -> Array:
        """Return when interval `k` begins."""
        return final_time / self.intervals * k.astype(final_time.dtype)

    def advance(self, k: Array, final_time: Array, state: Array, u: Array) -> tuple[Array, Array]:
        """Return the cost of interval `k`, and the state after it."""
        start, h = self.time(k, final_time), final_time / self.intervals / self.substeps

        def field(t: Array, joined: Array) -> Array:
            cost, rate = _call(self, t, joined[1:].reshape(state.shape), u)
            return jnp.concatenate([cost[None], rate.ravel()])

        def substep(joined: Array, j: Any) -> tuple[Array, None]:
            return self.integrator(field, start + j * h, joined, h), None

        joined = jnp.pad(state.ravel(), (1, 0))
        if self.substeps == 1:
            joined = substep(joined, 0)[0]
        else:
            joined = scan(substep, joined, jnp.arange(self.substeps, dtype=state.dtype))[0]
        return joined[0], joined[1:].reshape(state.shape)


class Discrete(NamedTuple):
    """`x_k+1 = dynamics(k, x_k, u_k)`."""

    dynamics: Callable[..., Any]
    running_cost: Callable[..., Any] | None

    def time(self, k: Array, final_time: Array) -> Array:
        """Return the number of the step."""
        return k

    def advance(self, k: Array, final_time: Array, state: Array, u: Array) -> tuple[Array, Array]:
        """Return the cost of step `k`, and the state after it."""
        return _call(self, k, state, u)


def _call(plant: Continuous | Discrete, t: Array, x: Array, u: Array) -> tuple[Array, Array]:
    value = jnp.asarray(plant.dynamics(t, x, u))
    if value.shape != x.shape:
        raise ValueError(f"`dynamics` returns shape {value.shape} for `state0`'s {x.shape}.")
    cost = jnp.asarray(0 if plant.running_cost is None else plant.running_cost(t, x, u))
    return cost.reshape(()).astype(x.dtype), value.astype(x.dtype)
