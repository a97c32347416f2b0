"""Strictly convex programs with a planted solution at `u = 0`, in shifted variables.

The objective also gains a constant, and a multiple of the equality.
"""

import jax.numpy as jnp
import numpy as np

import jaxopt_lite as jl
from tests.success.trials import Draws, Trials, times


def trials(dtype, method=None, seed=0):
    draws = Draws(dtype, seed)
    roots, normals = draws.matrices(4, 3), draws.matrices(4, 3)
    active = draws.uniform(0, 1, 3) < 0.5  # two balls, and the first variable's lower bound
    slacks, duals = ~active * draws.uniform(0.2, 1, 3), active * draws.uniform(0.2, 1, 3)
    normals[:, 3] = [-1, 0, 0, 0]
    slopes = draws.rounded(-times(normals.mT, np.column_stack([draws.normal(), duals])))
    centres, multiples, constants = draws.shifts(4), draws.shifts(), draws.shifts()
    centres = draws.rounded(centres + draws.normal(4))
    starts = centres + draws.normal(4) * 10 ** draws.uniform(-1, 1, 1)

    def minimize(root, normal, slack, slope, centre, multiple, constant, start):
        def fun(x):
            v = times(root, x - centre)
            convex = jnp.sum(v**2 / 2 + v**4 / 10 + slope * (x - centre))
            return convex + multiple * eq(x) + constant

        def eq(x):
            return jnp.sum(normal[0] * (x - centre))

        def leq(x):
            return times(normal[1:3], x - centre) + jnp.sum((x - centre) ** 2) / 10 - slack[:2]

        lower = jnp.where(np.arange(4) == 0, centre - slack[2], -jnp.inf)
        return jl.minimize(fun, start, eq=eq, leq=leq, lower=lower, method=method, maxiter=200)

    result = draws.solve(
        minimize, roots, normals, slacks, slopes, centres, multiples, constants, starts
    )
    spacing = draws.eps * (np.abs(centres).max(axis=1) + np.abs(multiples))
    held = np.column_stack([np.ones(len(active), bool), active])
    gram = np.where(held[:, :, None] & held[:, None, :], normals @ normals.mT, np.eye(4))
    condition = np.maximum(9, np.linalg.eigvalsh(gram)[:, 0] ** -0.5)
    error = np.abs(result.x - centres).max(axis=1)
    wrong = ~(error <= condition * (3 * draws.eps**0.5 + 2 * spacing))
    return Trials(result, wrong, spacing < 1e-3)
