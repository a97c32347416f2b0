"""Programs with an equality, active and slack rows, and an active bound, all moved by `theta`."""

from functools import partial

import numpy as np

import jaxopt_lite as jl
from tests.contract.harness import Family

P = np.array([[2.0, 0.5, 0, 0], [0.5, 1, 0.2, 0], [0, 0.2, 3, 0], [0, 0, 0, 1]])
COST = np.array([-6.0, -3.2, -2, 5])
ROWS = np.array([[2.0, 1, 0, 0], [1, 3, 0, 1], [-1, 1, -1, 0]])


def constraints(theta):
    def cast(array):
        return np.asarray(array, theta.dtype)

    return {
        "A_ub": cast(ROWS) + theta[0] * cast(np.outer([1, 0, 0], [1, 0, 0, 0])),
        "b_ub": cast([1, 3, 5]) + theta[1] * cast([1, 0, 0]),
        "A_eq": cast([[1, 1, 1, 1]]),
        "b_eq": cast([1.5]),
        "lower": cast([-1, -1, -1, 0]) + theta[2] * cast([0, 0, 0, 1]),
    }


def linprog(method, theta, **options):
    return jl.linprog(COST.astype(theta.dtype), **constraints(theta), method=method, **options)


def quadprog(method, theta, **options):
    P_, q = P.astype(theta.dtype), COST.astype(theta.dtype)
    return jl.quadprog(P_, q, **constraints(theta), method=method, **options)


def on_active_rows(hessian, active, theta):
    """Solve for the known active set, and confirm it by the signs of the multipliers."""
    data = constraints(theta)
    rows = np.vstack([data["A_eq"], data["A_ub"], -np.eye(4)])[active]
    limits = np.concatenate([data["b_eq"], data["b_ub"], -data["lower"]])[active]
    matrix = np.block([[hessian, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    x, z = np.split(np.linalg.solve(matrix, np.concatenate([-COST, limits])), [4])
    assert (z[1:] > 0).all()
    assert (data["A_ub"] @ x <= data["b_ub"] + 1e-12).all()
    assert (x >= data["lower"] - 1e-12).all()
    return x


def sample(rng):
    return rng.uniform([0.1, 0.0, 0.0], [0.5, 0.3, 0.1])


VERTEX, MINIMUM = (
    partial(on_active_rows, 0 * P, [0, 1, 5, 7]),
    partial(on_active_rows, P, [0, 1, 7]),
)
VARIANTS = {"path-following": jl.InteriorPoint(rule="path-following")}

FAMILIES = [
    Family("linprog", linprog, sample, VERTEX, variants=VARIANTS),
    Family("quadprog", quadprog, sample, MINIMUM, default="interior-point"),
]
