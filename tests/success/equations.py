"""Systems in shifted and mixed variables, with a root at `u = 0` or with none."""

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from tests.success.trials import COUNT, Draws, Trials, times

KINDS = "cubic", "level", "steep", "double root", "near miss", "pole", "decay"
SOLVABLE = 4


def residuals(xp, kind, u):
    a, b, c = u[..., 0], u[..., 1], u[..., 2]
    safe = xp.where(kind == 5, a, 1)
    grown = xp.exp(xp.where((kind == 2) | (kind == 6), a, 0))
    cases = a + a**3, xp.arctan(a), grown - 1, a**2, a**2 + 0.1, 1 / safe, grown
    first = xp.select([kind == k for k in range(len(KINDS))], cases)
    return xp.stack([first, b + xp.sin(a + b) / 2, c - a * b / 4], axis=-1)


def trials(dtype, method=None, seed=0):
    draws = Draws(dtype, seed)
    kinds = np.arange(COUNT) % len(KINDS)
    mixing, centres = draws.matrices(3, 10), draws.shifts(3)
    centres = draws.rounded(centres + draws.normal(3))
    away = np.linalg.solve(mixing, draws.normal(3, 1))[..., 0] * 10 ** draws.uniform(-1, 0.5, 1)

    def root(kind, matrix, centre, start):
        def fun(x):
            return residuals(jnp, kind, times(matrix, x - centre))

        return jl.root(fun, start, method=method, maxiter=200)

    result = draws.solve(root, kinds, mixing, centres, centres + away)
    spacing = draws.eps * np.abs(centres).max(axis=1)
    with np.errstate(all="ignore"):
        misfit = np.abs(residuals(np, kinds, times(mixing, result.x - centres))).max(axis=1)
    right = (kinds < SOLVABLE) & (misfit <= 30 * draws.eps**0.75 + 4 * spacing)
    return Trials(result, ~right, (kinds < SOLVABLE) & (spacing < 1e-3))
