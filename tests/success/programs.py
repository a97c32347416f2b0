"""QPs about a shifted point: solved there, infeasible, or unbounded along a null direction."""

import numpy as np

import jaxopt_lite as jl
from tests.success.trials import COUNT, Draws, Trials, times

N, M = 5, 8


def trials(dtype, method=None, seed=0):
    draws = Draws(dtype, seed)
    infeasible, unbounded = (np.arange(COUNT) % 8 == k for k in (0, 1))
    roots, rows = draws.matrices(N, 3), draws.normal(M + 1, N)  # the first row is an equality
    rows[:, :N] = draws.matrices(N, 3)
    rows[infeasible, -1] = -rows[infeasible, 1]
    held = np.arange(M + 1) <= draws.rng.integers(0, N, (COUNT, 1))
    slacks, duals = ~held * draws.uniform(0.2, 2, M + 1), held * draws.uniform(0.2, 2, M + 1)
    slacks[infeasible, -1] = -slacks[infeasible, 1] - 1

    ray = np.linalg.qr(draws.normal(N, 1))[0] * unbounded[:, None, None]
    roots, rows = (matrix - matrix @ ray @ ray.mT for matrix in (roots, rows))
    P, rows = draws.rounded(roots.mT @ roots), draws.rounded(rows)
    centres, multiples = draws.shifts(N) + draws.normal(N), draws.shifts()
    spacing = draws.eps * (1 + np.abs(centres).max(axis=1) + np.abs(multiples))
    # Within a few times `tol` of no slope, a program may count as solved.
    slope = (100 * spacing + 10 * draws.eps**0.6) * 10 ** draws.uniform(0, 2)
    duals[:, 0] += multiples
    q = -times(P, centres) - times(rows.mT, duals) - slope[:, None] * ray[..., 0]
    limits = times(rows, centres) + slacks

    def quadprog(P, q, rows, limits):
        return jl.quadprog(P, q, rows[1:], limits[1:], rows[:1], limits[:1], method=method)

    result = draws.solve(quadprog, P, q, rows, limits)
    error = np.abs(result.x - centres).max(axis=1)
    solvable = ~infeasible & ~unbounded
    right = solvable & (error <= 9 * (draws.eps**0.5 + 4 * spacing))
    return Trials(result, ~right, solvable & (spacing < 1e-3))
