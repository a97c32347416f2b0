"""Functions with many local minima, each with its box and its least value."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


class Landscape(NamedTuple):
    fun: Callable
    lower: list
    upper: list
    least: float


def rastrigin(x):
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * np.pi * x)))


def ackley(x):
    funnel = 20 * (1 - jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2))))
    return funnel + np.e - jnp.exp(jnp.mean(jnp.cos(2 * np.pi * x)))


def griewank(x):
    return 1 + jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.arange(1.0, len(x) + 1) ** 0.5))


def schwefel(x):
    return jnp.sum(418.9828872724338 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def branin(x):
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x[0]) + 10


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def goldstein_price(x):
    a, b = x
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def hartmann(steepness, centres):
    def fun(x):
        offsets = x[None] - 1e-4 * jnp.array(centres, x.dtype)
        wells = jnp.exp(-jnp.sum(jnp.array(steepness, x.dtype) * offsets**2, axis=1))
        return -jnp.sum(jnp.array([1, 1.2, 3, 3.2], x.dtype) * wells)

    return fun


hartmann3 = hartmann(
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
hartmann6 = hartmann(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)


def shekel5(x):
    centres = jnp.array([[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7, 3, 7]], x.dtype)
    widths = jnp.array([0.1, 0.2, 0.2, 0.4, 0.4], x.dtype)
    return -jnp.sum(1 / (jnp.sum((x[None] - centres) ** 2, axis=1) + widths))


def centred(fun, n, radius):
    return Landscape(fun, [-radius] * n, [radius] * n, 0.0)


def moved(fun, n, radius):
    """Shift and rotate a function whose minimum is at 0, so that no axis or centre helps."""
    rng = np.random.default_rng(n)
    shift, rotation = rng.uniform(-0.6, 0.6, n) * radius, np.linalg.qr(rng.normal(size=(n, n)))[0]
    return centred(lambda x: fun(rotation.astype(x.dtype) @ (x - shift.astype(x.dtype))), n, radius)


LANDSCAPES = {
    "branin": Landscape(branin, [-5, 0], [10, 15], 5 / (4 * np.pi)),
    "camel": Landscape(camel, [-3, -2], [3, 2], -1.0316284535),
    "goldstein-price": Landscape(goldstein_price, [-2, -2], [2, 2], 3.0),
    "rastrigin-2": centred(rastrigin, 2, 5.12),
    "rastrigin-2-moved": moved(rastrigin, 2, 5.12),
    "griewank-2-moved": moved(griewank, 2, 600),
    "hartmann-3": Landscape(hartmann3, [0] * 3, [1] * 3, -3.8627797873),
    "shekel-5": Landscape(shekel5, [0] * 4, [10] * 4, -10.1531996791),
    "ackley-5-moved": moved(ackley, 5, 32.768),
    "rastrigin-5-moved": moved(rastrigin, 5, 5.12),
    "schwefel-5": centred(schwefel, 5, 500),
    "hartmann-6": Landscape(hartmann6, [0] * 6, [1] * 6, -3.3223680114),
    "rosenbrock-10": Landscape(rosenbrock, [-5] * 10, [10] * 10, 0.0),
}
