"""Objectives whose only local minimum is 0 at `u = 0`, in shifted and mixed variables."""

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from tests.success.trials import COUNT, Draws, Trials, times

KINDS = "valley", "steep", "level", "quartic", "well", "inflection", "slope to a plateau"
SOLVABLE = 5


def objective(xp, kind, u):
    a, b, c = u[..., 0], u[..., 1], u[..., 2]
    square, rest = a**2 + b**2 + c**2, b**2 + c**2
    steep = xp.where(kind == 1, a, 0)
    cases = (
        10 * (b - a**2) ** 2 + a**2 + c**2,
        xp.exp(steep) + xp.exp(-steep) - 2 + rest,
        xp.sqrt(1 + square) - 1,
        a**4 + rest,
        1 - xp.exp(-square / 2),
        a**3 + rest,
        xp.exp(-square / 2),
    )
    return xp.select([kind == k for k in range(len(KINDS))], cases)


def trials(dtype, method=None, seed=0):
    draws = Draws(dtype, seed)
    kinds = np.arange(COUNT) % len(KINDS)
    mixing, centres, constants = draws.matrices(3, 10), draws.shifts(3), draws.shifts()
    centres = draws.rounded(centres + draws.normal(3))
    away = np.linalg.solve(mixing, draws.normal(3, 1))[..., 0] * 10 ** draws.uniform(-1, 1, 1)

    def minimize(kind, matrix, centre, constant, start):
        def fun(x):
            return objective(jnp, kind, times(matrix, x - centre)) + constant

        return jl.minimize(fun, start, method=method, maxiter=500)

    result = draws.solve(minimize, kinds, mixing, centres, constants, centres + away)
    spacing = draws.eps * np.abs(centres).max(axis=1)
    with np.errstate(all="ignore"):
        excess = objective(np, kinds, times(mixing, result.x - centres))
    # The largest curvature is 20. Each of three variables may be off by its spacing, and by
    # sqrt(eps) of the way from the start.
    distance = np.sum(away**2, axis=1)
    right = (kinds < SOLVABLE) & (excess <= draws.eps * (1e3 + 60 * distance) + 30 * spacing**2)
    in_sight = (kinds != 4) | (np.sum(times(mixing, away) ** 2, axis=1) < 9)
    return Trials(result, ~right, (kinds < SOLVABLE) & in_sight & (spacing < 1e-3))
