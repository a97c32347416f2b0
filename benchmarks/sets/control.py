"""Optimal control problems, each written once for JAX and for casadi.

A function takes the module `m` that supplies `sin` and the like, and returns a list of scalars.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl


class Task(NamedTuple):
    """A problem whose first state is drawn from `centre` plus or minus `spread`."""

    dynamics: Callable
    centre: list
    spread: list
    final_time: float
    intervals: int
    lower: list
    upper: list
    running_cost: Callable | None = None
    terminal_cost: Callable | None = None
    terminal: Callable | None = None
    path: Callable | None = None
    free_time: bool = False

    def starts(self, count):
        shape = count, len(self.centre)
        return self.centre + np.random.default_rng(0).uniform(-1, 1, shape) * self.spread

    @property
    def guess(self):
        return np.tile(np.add(self.lower, self.upper) / 2, (self.intervals, 1))

    def posed(self, state0):
        """Return it as a problem of `jl.control`."""

        def in_jax(function):
            return function and (lambda t, *args: jnp.array(function(jnp, *args)))

        names = "running_cost", "terminal_cost", "terminal", "path"
        return jl.control(
            in_jax(self.dynamics),
            state0,
            self.guess.astype(state0.dtype),
            self.final_time,
            lower=self.lower,
            upper=self.upper,
            free_time=self.free_time,
            **{name: in_jax(getattr(self, name)) for name in names},
        )


def squares(weights, x):
    return sum(weight * x[k] ** 2 for k, weight in enumerate(weights))


def cart_pole(m, x, u):
    """A cart of 1 kg under a pole of 0.1 kg and 0.5 m. The angle is 0 upright."""
    s, c = m.sin(x[2]), m.cos(x[2])
    a = (u[0] + 0.1 * s * (0.5 * x[3] ** 2 - 9.81 * c)) / (1 + 0.1 * s * s)
    return [x[1], a, x[3], (9.81 * s - a * c) / 0.5]


def bicycle(m, x, u):
    return [x[3] * m.cos(x[2]), x[3] * m.sin(x[2]), x[3] * m.tan(u[1]) / 2.5, u[0]]


def quadrotor(m, x, u):
    """In a plane, with two rotors."""
    thrust = u[0] + u[1]
    return [x[3], x[4], x[5], -thrust * m.sin(x[2]), thrust * m.cos(x[2]) - 9.81, 8 * (u[0] - u[1])]


def crane(m, x, u):
    return [x[1], -9.81 * x[2] + u[0], x[3], -19.62 * x[2] + u[0]]


def rocket(m, x, u):
    """Goddard's, in the units of Dolan, Moré and Munson's COPS: height, speed and mass."""
    drag = 310 * x[1] ** 2 * m.exp(-500 * (x[0] - 1))
    return [x[1], (u[0] - drag) / x[2] - 1 / x[0] ** 2, -u[0] / 0.5]


BALANCE = Task(
    cart_pole, [0, 0, 0, 0], [1, 0.5, 0.45, 0.5], 2.5, 50, [-8], [8],
    running_cost=lambda m, x, u: squares([1, 0.1, 5, 0.1], x) + 0.05 * u[0] ** 2,
    terminal_cost=lambda m, x: squares([10] * 4, x),
)  # fmt: skip
OBSTACLE = Task(
    bicycle, [-10, 0.6, 0, 2], [1, 0.5, 0.2, 1], 6.0, 40, [-3, -0.5], [3, 0.5],
    running_cost=lambda m, x, u: squares([0.1, 0.5], x) + squares([1, 5], u),
    terminal_cost=lambda m, x: squares([10] * 4, x),
    path=lambda m, x, u: [1 - (x[0] + 5) ** 2 - x[1] ** 2, x[3] - 3.5],
)  # fmt: skip

TASKS = {
    "balance": BALANCE,
    "obstacle": OBSTACLE,
    "speed limit": BALANCE._replace(
        spread=[1.5, 0.2, 0.08, 0.2], path=lambda m, x, u: [x[1] - 0.7, -0.7 - x[1]]
    ),
    "swing-up": BALANCE._replace(
        centre=[0, 0, np.pi, 0], spread=[0.3, 0.2, 0.2, 0.2], lower=[-15], upper=[15]
    ),
    "swing-up on a rail": Task(
        cart_pole, [0, 0, np.pi, 0], [0.1, 0.1, 0.1, 0.1], 2.5, 50, [-15], [15],
        running_cost=lambda m, x, u: u[0] ** 2,
        terminal=lambda m, x: [x[k] for k in range(4)],
        path=lambda m, x, u: [x[0] - 0.5, -0.5 - x[0]],
    ),
    "quadrotor": Task(
        quadrotor, [0] * 6, [3, 2, 1, 1, 1, 1], 3.0, 60, [0, 0], [9.81, 9.81],
        running_cost=lambda m, x, u: squares([1, 1, 1, 0.1, 0.1, 0.1], x)
        + 0.1 * ((u[0] - 4.905) ** 2 + (u[1] - 4.905) ** 2),
        terminal_cost=lambda m, x: squares([20] * 6, x),
    ),
    "Bryson-Denham": Task(
        lambda m, x, u: [x[1], u[0]], [0, 1], [0.02, 0.1], 1.0, 100, [-50], [50],
        running_cost=lambda m, x, u: u[0] ** 2 / 2,
        terminal=lambda m, x: [x[0], x[1] + 1],
        path=lambda m, x, u: [x[0] - 1 / 9],
    ),
    "crane": Task(
        crane, [-2, 0, 0, 0], [0.5, 0.1, 0.01, 0.01], 5.0, 48, [-1], [1],
        terminal=lambda m, x: [x[k] for k in range(4)], free_time=True,
    ),
    "rocket": Task(
        rocket, [1, 0, 1], [0, 0, 0.1], 0.2, 100, [0], [3.5],
        terminal_cost=lambda m, x: -x[0], path=lambda m, x, u: [0.6 - x[2], -x[1]], free_time=True,
    ),
}  # fmt: skip
