"""One interval of a controlled system, in continuous or in discrete time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_lite.tracing.control import scan

Field = Callable[[Array, Array], Array]
Plant = Callable[[Array, Array, Array], Array]
"""From the time, the state and the control, as vectors, to the running cost and the dynamics."""


def _euler(field: Field, t: Array, x: Array, h: Array) -> Array:
    return x + h * field(t, x)


def _rk4(field: Field, t: Array, x: Array, h: Array) -> Array:
    k1 = field(t, x)
    k2 = field(t + h / 2, x + h / 2 * k1)
    k3 = field(t + h / 2, x + h / 2 * k2)
    k4 = field(t + h, x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


INTEGRATORS = {"euler": _euler, "rk4": _rk4}


@dataclass(frozen=True)
class Continuous:
    """`x' = dynamics(t, x, u)` on equal intervals, with the running cost as one more state."""

    integrator: Callable[..., Array]
    substeps: int
    intervals: int

    def time(self, k: Array, final_time: Array) -> Array:
        """Return when interval `k` begins."""
        return final_time / self.intervals * k.astype(final_time.dtype)

    def advance(self, plant: Plant, k: Array, final_time: Array, x: Array, u: Array) -> Array:
        """Return the cost of interval `k`, joined with the state after it."""
        start, h = self.time(k, final_time), final_time / self.intervals / self.substeps

        def substep(joined: Array, j: Any) -> tuple[Array, None]:
            return self.integrator(lambda t, z: plant(t, z[1:], u), start + j * h, joined, h), None

        joined = jnp.pad(x, (1, 0))
        if self.substeps == 1:
            return substep(joined, 0)[0]
        return scan(substep, joined, jnp.arange(self.substeps, dtype=x.dtype))[0]


@dataclass(frozen=True)
class Discrete:
    """`x_k+1 = dynamics(k, x_k, u_k)`."""

    def time(self, k: Array, final_time: Array) -> Array:
        """Return the number of the step."""
        return k

    def advance(self, plant: Plant, k: Array, final_time: Array, x: Array, u: Array) -> Array:
        """Return the cost of step `k`, joined with the state after it."""
        return plant(k, x, u)
