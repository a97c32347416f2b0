"""Programs with an equality, active and slack rows, and an active bound, all moved by `theta`."""

from dataclasses import replace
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


def blocks(theta):
    """Return a matrix that `theta` moves, and a second block that the solution leaves at 0."""
    C = P[:3, :3].astype(theta.dtype) + theta[0] * (1 - np.eye(3, dtype=theta.dtype))
    return C, np.array([[9.0]], theta.dtype)


def sdp(method, theta, **options):
    A = [np.eye(n, dtype=theta.dtype)[None] for n in (3, 1)]
    result = jl.sdp(list(blocks(theta)), A, 1 + theta[1:2] + theta[2:], method=method, **options)
    history = result.history and result.history._replace(x=result.history.x[0])
    return replace(result, x=result.x[0], history=history)


def least_eigenvector(theta):
    vector = np.linalg.eigh(blocks(theta)[0])[1][:, 0]
    return (1 + theta[1] + theta[2]) * np.outer(vector, vector)


def sample(rng):
    return rng.uniform([0.1, 0.0, 0.0], [0.5, 0.3, 0.1])


VERTEX, MINIMUM = (
    partial(on_active_rows, 0 * P, [0, 1, 5, 7]),
    partial(on_active_rows, P, [0, 1, 7]),
)
VARIANTS = {"path-following": jl.InteriorPoint(rule="path-following")}

FAMILIES = [
    Family("sdp", sdp, sample, least_eigenvector),
    Family("linprog", linprog, sample, VERTEX, variants=VARIANTS),
    Family("quadprog", quadprog, sample, MINIMUM),
]
