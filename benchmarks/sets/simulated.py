"""Three simulated fitting workloads. Each curve has its own truth, and all share one start."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Workload(NamedTuple):
    model: Callable
    x: object
    ys: np.ndarray
    p0: np.ndarray


def peak(t, height, centre, width, offset):
    return height * jnp.exp(-0.5 * ((t - centre) / width) ** 2) + offset


def decays(t, fast, fast_rate, slow, slow_rate):
    return fast * jnp.exp(-fast_rate * t) + slow * jnp.exp(-slow_rate * t)


def spot(grid, height, row, column, width, offset):
    squared = (grid[0] - row) ** 2 + (grid[1] - column) ** 2
    return height * jnp.exp(-0.5 * squared / width**2) + offset


def workloads(count, seed=0):
    rng = np.random.default_rng(seed)

    def simulate(model, x, low, high, noise):
        truth = rng.uniform(low, high, (count, len(low)))
        clean = np.asarray(jax.jit(jax.vmap(lambda p: model(x, *p)))(truth))
        ys = clean + noise * rng.standard_normal(clean.shape).astype(clean.dtype)
        return Workload(model, x, ys, (np.array(low) + high) / 2)

    grid = tuple(np.mgrid[:7, :7].astype(float))
    return {
        "Gaussian peak": simulate(
            peak, np.linspace(-5, 5, 64), [1, -1, 0.6, 0], [3, 1, 1.4, 0.5], 0.05
        ),
        "bi-exponential": simulate(
            decays, np.linspace(0, 4, 16), [1, 2, 0.5, 0.2], [2, 4, 1.5, 0.5], 0.01
        ),
        "2-D spot": simulate(spot, grid, [80, 2.5, 2.5, 0.9, 5], [120, 3.5, 3.5, 1.4, 15], 3.0),
    }
